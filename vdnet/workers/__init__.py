"""Running tasks in this process, in other processes or on a Dask cluster, each on one thread.

Wherever it runs, a task gives either its result or a `Failure`, and its warnings reach the user.
"""

from vdnet.workers.cluster import Parcels, ask_a_worker, connect, run_on_cluster
from vdnet.workers.local import run_tasks
from vdnet.workers.task import Failure, worker_number
from vdnet.workers.threads import one_core, temporary_environment

__all__ = [
    "Failure",
    "Parcels",
    "ask_a_worker",
    "connect",
    "one_core",
    "run_on_cluster",
    "run_tasks",
    "temporary_environment",
    "worker_number",
]
