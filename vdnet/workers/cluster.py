"""Running tasks on a Dask cluster."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeVar

from vdnet.errors import VdnetError
from vdnet.workers.task import (
    Attempt,
    Attempts,
    Failure,
    attempt_task,
    relay_results,
    set_worker_number,
)
from vdnet.workers.threads import one_core

T = TypeVar("T")
R = TypeVar("R")

_CONNECT_S = 15
_MAX_TRIES_WITHOUT_RESULT = 3
_ONE_TASK_AT_A_TIME = threading.Lock()

Parcels = Sequence[Sequence[Any]]
"""The large objects that a task needs, in groups. Each object, a parcel, is sent separately."""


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


def run_on_cluster(
    function: Callable[[Parcels, T], R], tasks: Sequence[tuple[Parcels, T]], scheduler: str
) -> Iterator[tuple[int, R | Failure]]:
    """Yield each task's position and `function(parcels, task)` as soon as it is done.

    Args:
        function: The work to do for each task.
        tasks: The arguments of each call. A parcel that several tasks need is sent only once.
        scheduler: The address of the Dask scheduler.
    """
    unfinished, tries_without_result = dict(enumerate(tasks)), 0
    while unfinished and tries_without_result < _MAX_TRIES_WITHOUT_RESULT:
        tries_without_result += 1
        with connect(scheduler) as client:
            for index, result in relay_results(_try_each_once(function, dict(unfinished), client)):
                del unfinished[index]
                tries_without_result = 0
                yield index, result
    for index in unfinished:
        yield index, Failure("the cluster's workers keep dying, perhaps for lack of memory")


def _try_each_once(
    function: Callable[..., Any], tasks: dict[int, tuple[Parcels, Any]], client: Any
) -> Attempts:
    """Submit each task once. Those whose parcels were lost with a worker give no result."""
    import cloudpickle
    from distributed import as_completed

    sent: dict[int, Any] = {}

    def send(parcel: Any) -> Any:
        # Scattered data passes through the scheduler, which would keep the arguments of a task.
        if id(parcel) not in sent:
            sent[id(parcel)] = client.scatter(cloudpickle.dumps(parcel, protocol=5), hash=False)
        return sent[id(parcel)]

    numbers, futures = _numbers_by_host(client.nthreads()), {}
    for index, (parcels, task) in tasks.items():
        packed = [list(map(send, group)) for group in parcels]
        arguments = function, cloudpickle.dumps(task), numbers, *packed
        with suppress(CancelledError):
            futures[client.submit(_run_in_worker, *arguments, pure=False)] = index
    for future in as_completed(futures, loop=client.loop):
        try:
            attempt = future.result()
        except CancelledError:
            continue
        except Exception as error:
            attempt = Attempt(Failure(f"the cluster could not run it: {error!r}"))
        yield futures[future], attempt


def _numbers_by_host(addresses: Iterable[str]) -> dict[str, int]:
    """Number the workers of each machine from 0, and return the numbers by address."""
    by_host: dict[str, list[str]] = {}
    for address in sorted(addresses):
        by_host.setdefault(address.rpartition(":")[0], []).append(address)
    return {address: number for host in by_host.values() for number, address in enumerate(host)}


def _run_in_worker(
    function: Callable[[Parcels, T], R], task: bytes, numbers: dict[str, int], *packed: list[bytes]
) -> Attempt:
    from distributed import get_worker

    # Seeds and thread limits belong to the process, so its threads take turns.
    with _ONE_TASK_AT_A_TIME, one_core():
        set_worker_number(numbers.get(get_worker().address, 0))
        parcels = [[pickle.loads(content) for content in group] for group in packed]
        return attempt_task(function, parcels, pickle.loads(task))
