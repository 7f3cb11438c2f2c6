"""Running tasks in this process, in other processes or on a Dask cluster, each on one thread."""

from __future__ import annotations

import io
import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Container, Generator, Iterable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple, TypeVar

import cloudpickle
from threadpoolctl import ThreadpoolController

from vdnet.errors import VdnetError, VdnetWarning, warn, with_user_paths
from vdnet.runtime.array_store import pickle_by_reference, pickle_by_value
from vdnet.runtime.progress import track

T = TypeVar("T")
R = TypeVar("R")

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
_WORKER_ENVIRONMENT = _ONE_THREAD | {
    "NUMBA_NUM_THREADS": "1",
    "NUMEXPR_NUM_THREADS": "1",
    # Stops glibc from giving back each batch's memory, which costs a sixth of the training time.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
}
_CONNECT_S = 15
_MAX_TRIES_WITHOUT_RESULT = 3
_ONE_TASK_AT_A_TIME = threading.Lock()
_shared: Any = None
"""In a worker on this machine, the value that all its tasks share."""
_worker_number = 0


def worker_number() -> int:
    """Return this worker's number on its machine. Those that run together are consecutive."""
    return _worker_number


@dataclass(frozen=True)
class Failure:
    """What a task gives in place of a result when it fails.

    Attributes:
        message: The cause, in a line.
        details: The traceback, if there is one.
        expected: Whether it was a `VdnetError`, which means bad input and not a bug.
    """

    message: str
    details: str = ""
    expected: bool = False

    def error(self) -> Exception:
        """Return the exception to raise in the parent process."""
        if self.expected:
            return VdnetError(self.message)
        return RuntimeError(self.details or self.message)


class _Attempt(NamedTuple):
    """A task's result or `Failure`, with the warnings that it raised for the user."""

    result: Any
    warnings: tuple[str, ...] = ()


_Attempts = Generator[tuple[int, _Attempt], None, None]
"""Each task's position with its attempt, in the order in which they finish."""


def run_tasks(
    function: Callable[[Any, T], R],
    shared: Any,
    tasks: Sequence[T],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    large: Iterable[Any] = (),
) -> Iterator[tuple[int, R | Failure]]:
    """Yield each task's position and `function(shared, task)` as soon as it is done.

    A task's warnings are raised in this process, and its error is given as a `Failure`.

    Args:
        function: The work to do for each task.
        shared: What all tasks need. It is sent to each worker once.
        tasks: The second argument of each call.
        jobs: The number of processes. None uses every core, and 1 stays in this process.
        scheduler: The address of a Dask cluster to use instead.
        large: The large objects within `shared` and `tasks`. A cluster gets each one once, in a
            message of its own.
    """
    if jobs is not None and jobs < 1:
        raise VdnetError(f"jobs must be at least 1, not {jobs}.")
    if jobs is None and len(tasks) > 1:
        from joblib import cpu_count  # Slow to import, and a single task needs none of it.

        jobs = cpu_count()
    numbered = dict(enumerate(tasks))
    if scheduler:
        attempts = _run_on_cluster(function, shared, numbered, scheduler, large)
    elif len(tasks) < 2 or jobs == 1:
        attempts = _run_in_this_process(function, shared, tasks)
    else:
        attempts = _run_in_processes(function, shared, numbered, jobs or 1)
    with closing(attempts):
        for index, (result, messages) in attempts:
            for message in messages:
                warn(message)
            if isinstance(result, Failure):  # Only this process knows which archives it unpacked.
                result = replace(result, message=with_user_paths(result.message))
            yield index, result


def run_all(
    function: Callable[[Any, T], R],
    shared: Any,
    tasks: Sequence[T],
    description: str,
    *,
    jobs: int | None = None,
    progress: bool = True,
) -> list[R]:
    """Return the results of `run_tasks` in the order of the tasks. The first failure is raised."""
    results = {}
    done = run_tasks(function, shared, tasks, jobs=jobs)
    for index, result in track(done, description, len(tasks), show=progress):
        if isinstance(result, Failure):
            raise result.error()
        results[index] = result
    return [results[index] for index in sorted(results)]


def _attempt(function: Callable[..., Any], *arguments: Any) -> _Attempt:
    """Call a function, catching its error and its warnings so that they can travel."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VdnetWarning)
        try:
            result = function(*arguments)
        except Exception as error:
            expected = isinstance(error, VdnetError)
            message = str(error) if expected else repr(error)
            result = Failure(message, traceback.format_exc(), expected)
    messages = (str(each.message) for each in caught if issubclass(each.category, VdnetWarning))
    return _Attempt(result, tuple(messages))


@contextmanager
def temporary_environment(**values: str | None) -> Iterator[None]:
    """Set environment variables for the block. A value of None removes the variable."""

    def put(wanted: dict[str, str | None]) -> None:
        for name, value in wanted.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in values}
    put(values)
    try:
        yield
    finally:
        put(before)


@contextmanager
def one_core() -> Iterator[None]:
    """Limit this process to one thread for the block.

    A library that is first imported in the block reads the limit from the environment. Afterwards
    it gets as many threads as the other libraries have.
    """
    pools = ThreadpoolController()
    usual = max((pool["num_threads"] for pool in pools.info()), default=os.cpu_count() or 1)
    torch = sys.modules.get("torch")
    torch_threads = torch.get_num_threads() if torch else usual
    try:
        with temporary_environment(**_ONE_THREAD), pools.limit(limits=1):
            if torch:  # Torch's thread count overrules OpenMP's.
                torch.set_num_threads(1)
            yield
    finally:
        loaded_before = {pool["filepath"] for pool in pools.info()}
        pools_now = ThreadpoolController()
        loaded_since = {pool["filepath"] for pool in pools_now.info()} - loaded_before
        pools_now.select(filepath=list(loaded_since)).limit(limits=usual)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(torch_threads)


def _run_in_this_process(
    function: Callable[..., Any], shared: Any, tasks: Sequence[Any]
) -> _Attempts:
    with one_core():
        for index, task in enumerate(tasks):
            yield index, _attempt(function, shared, task)


def _run_in_processes(
    function: Callable[..., Any], shared: Any, tasks: dict[int, Any], jobs: int
) -> _Attempts:
    """Run tasks in a pool of workers.

    If a worker dies, each task that may have killed it is tried alone, and then the rest go on.
    """
    from joblib.externals.loky.backend import get_context

    # loky's processes do not run the user's script again, as Python's would. Its own pool is no
    # use here: it takes the import of torch for a leak, and restarts the worker.
    context = get_context("loky")
    # A worker starts only once the one before it has read its arguments. Sent as bytes, they are
    # read at once, and the slow imports that unpickling needs happen in parallel.
    arguments = pickle_by_reference(shared), os.getpid()
    pool = ProcessPoolExecutor(min(jobs, len(tasks)), context, _start_worker, arguments)
    waiting = deque(tasks)
    running: dict[Future[bytes], int] = {}
    workers: set[BaseProcess] = set()
    try:
        while waiting or running:
            while waiting and len(running) < 2 * jobs:
                call = pickle_by_reference((function, tasks[waiting[0]]))
                others = set(multiprocessing.active_children())
                with temporary_environment(**_WORKER_ENVIRONMENT):
                    future = pool.submit(_run_in_worker, call)  # This may start a worker.
                running[future] = waiting.popleft()
                workers |= set(multiprocessing.active_children()) - others
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                attempt = pickle.loads(future.result())
                yield running.pop(future), attempt
    except BrokenExecutor:
        pass
    finally:
        if running:
            for worker in workers:
                worker.terminate()
        # Idle workers take seconds to unload torch, and can do so on their own.
        pool.shutdown(wait=bool(running))
    for index in running.values():
        if len(tasks) == 1:
            yield index, _Attempt(Failure("its process died, perhaps for lack of memory"))
        else:
            yield from _run_in_processes(function, shared, {index: tasks[index]}, 1)
    if waiting:
        yield from _run_in_processes(function, shared, {i: tasks[i] for i in waiting}, jobs)


def _start_worker(shared: bytes, parent: int) -> None:
    global _shared, _worker_number
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.
    _worker_number = int(re.findall(r"\d+", multiprocessing.current_process().name)[-1]) - 1
    _shared = pickle.loads(shared)

    def exit_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    # A launcher, as in a Windows virtual environment, may stand between this and the parent.
    if os.getppid() == parent:
        threading.Thread(target=exit_with_parent, daemon=True).start()


def _run_in_worker(call: bytes) -> bytes:
    def run() -> Any:
        function, task = pickle.loads(call)
        return function(_shared, task)

    return cloudpickle.dumps(_attempt(run))


def connect(scheduler: str) -> Any:
    """Return a client of the Dask scheduler at that address, which must have workers."""
    try:
        from distributed import Client
    except ImportError as error:
        raise VdnetError("--scheduler needs Dask: install vdnet with its [dask] extra.") from error
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise VdnetError(f"No Dask scheduler answers at {scheduler}: {error}") from error
    try:
        client.wait_for_workers(1, timeout=4 * _CONNECT_S)
    except TimeoutError as error:
        client.close()
        raise VdnetError(f"The Dask scheduler at {scheduler} has no workers.") from error
    return client


def ask_a_worker(scheduler: str, function: Callable[..., R], *arguments: Any) -> R:
    """Call a function on one of a cluster's workers, and return its result."""
    with connect(scheduler) as client:
        return client.submit(function, *arguments, pure=False).result()


def _run_on_cluster(
    function: Callable[..., Any],
    shared: Any,
    tasks: dict[int, Any],
    scheduler: str,
    large: Iterable[Any],
) -> _Attempts:
    """Run tasks on a cluster. Those whose data is lost with a worker are sent again."""
    calls = {index: (function, shared, task) for index, task in tasks.items()}
    large_by_id, tries_without_result = {id(each): each for each in large}, 0
    while calls and tries_without_result < _MAX_TRIES_WITHOUT_RESULT:
        tries_without_result += 1
        with connect(scheduler) as client:
            for index, attempt in _try_each_once(dict(calls), large_by_id, client):
                del calls[index]
                tries_without_result = 0
                yield index, attempt
    failure = Failure("the cluster's workers keep dying, perhaps for lack of memory")
    for index in calls:
        yield index, _Attempt(failure)


def _try_each_once(calls: dict[int, Any], large: dict[int, Any], client: Any) -> _Attempts:
    from distributed import as_completed

    # Scattered data passes through the scheduler, which would keep the arguments of a task.
    sent = {key: client.scatter(pickle_by_value(each), hash=False) for key, each in large.items()}
    numbers, futures = _numbers_by_host(client.nthreads()), {}
    for index, call in calls.items():
        pickler = _PicklerWithout(large, content := io.BytesIO())
        pickler.dump(call)
        parts = [sent[key] for key in pickler.left_out]
        with suppress(CancelledError):
            arguments = content.getvalue(), numbers, parts
            futures[client.submit(_run_on_dask_worker, *arguments, pure=False)] = index
    for future in as_completed(futures, loop=client.loop):
        try:
            attempt = future.result()
        except CancelledError:
            continue
        except Exception as error:
            attempt = _Attempt(Failure(f"the cluster could not run it: {error!r}"))
        yield futures[future], attempt


class _PicklerWithout(cloudpickle.Pickler):
    """Writes each object whose id is in `large` as its position in `left_out`."""

    def __init__(self, large: Container[int], file: io.BytesIO) -> None:
        super().__init__(file)
        self._large = large
        self.left_out: list[int] = []

    def persistent_id(self, value: Any) -> int | None:
        if id(value) not in self._large:
            return None
        self.left_out.append(id(value))
        return len(self.left_out) - 1


def _numbers_by_host(addresses: Iterable[str]) -> dict[str, int]:
    """Number the workers of each machine from 0, and return the numbers by address."""
    by_host: dict[str, list[str]] = {}
    for address in sorted(addresses):
        by_host.setdefault(address.rpartition(":")[0], []).append(address)
    return {address: number for host in by_host.values() for number, address in enumerate(host)}


def _run_on_dask_worker(call: bytes, numbers: dict[str, int], parts: list[bytes]) -> _Attempt:
    from distributed import get_worker

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return pickle.loads(parts[position])

    global _worker_number
    # Seeds and thread limits belong to the process, so its threads take turns.
    with _ONE_TASK_AT_A_TIME, one_core():
        _worker_number = numbers.get(get_worker().address, 0)
        return _attempt(*Unpickler(io.BytesIO(call)).load())
