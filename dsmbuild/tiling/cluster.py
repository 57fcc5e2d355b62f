"""A pool of workers on a Dask cluster."""

import logging
import time
from typing import Any

import dsmbuild
from dsmbuild.errors import DsmbuildError
from dsmbuild.tiling.pool import Task, WorkerDeath
from dsmbuild.tiling.worker import run_task

#: The scheduler must accept the connection within this many seconds.
CLUSTER_CONNECT_TIMEOUT = 10.0
#: A run gives up on a cluster that has had no workers for this many seconds. One attempt to fetch
#: a finished result may take as long.
CLUSTER_WORKER_TIMEOUT = 60.0
#: While a run waits, it checks the scheduler and counts the workers every so many seconds.
CLUSTER_POLL_INTERVAL = 1


class Cluster:
    """A `Pool` whose tasks go to the Dask scheduler at an address.

    Dask itself retries a task whose worker died, by default three times. Only then is the outcome
    a `WorkerDeath`.
    """

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError as error:
            raise DsmbuildError(
                "--scheduler needs Dask; pip install 'dsmbuild[cluster]'"
            ) from error
        # Dask's failures are reported by this class, and once is enough.
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            self._client = distributed.Client(
                address, timeout=CLUSTER_CONNECT_TIMEOUT, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise DsmbuildError(
                f"{address}: no Dask scheduler answers ({error}); check the address"
            ) from error
        self._address = address
        self._dask = distributed
        self._ticket_by_future: dict[Any, object] = {}
        self.size = 1
        self._counted_at = time.monotonic()
        self._had_workers_at = self._counted_at
        self._count_workers()

    def start(self, count: int) -> None:
        """Do nothing, since the workers of a cluster are running already."""

    def submit(self, ticket: object, task: Task) -> None:
        """Send a task to the scheduler."""
        self._require_scheduler()
        future = self._client.submit(_run_on_cluster, task, dsmbuild.__version__, pure=False)
        self._ticket_by_future[future] = ticket

    def collect(self) -> tuple[Any, Any]:
        """Wait for any task to end, and return its ticket and its outcome."""
        while True:
            self._require_scheduler()
            if time.monotonic() > self._counted_at + CLUSTER_POLL_INTERVAL:
                self._count_workers()
            try:
                future = next((future for future in self._ticket_by_future if future.done()), None)
                if future is None:
                    self._wait_for_any_task()
                    continue
                outcome = future.result(timeout=CLUSTER_WORKER_TIMEOUT)
            except TimeoutError:
                continue
            except self._dask.KilledWorker:
                outcome = WorkerDeath("on the cluster")
            except Exception as error:
                self._require_scheduler()
                raise DsmbuildError(
                    f"{self._address}: the cluster failed ({error!r}); "
                    "check that every worker has dsmbuild"
                ) from error
            return self._ticket_by_future.pop(future), outcome

    def close(self) -> None:
        """Disconnect from the scheduler, which drops the tasks that are under way."""
        self._client.close()

    def _wait_for_any_task(self) -> None:
        """Return once a task has ended, or raise TimeoutError after one poll interval."""
        futures = list(self._ticket_by_future)
        with self._client.as_current():
            self._dask.wait(futures, timeout=CLUSTER_POLL_INTERVAL, return_when="FIRST_COMPLETED")

    def _count_workers(self) -> None:
        """Update `size`, and raise an error if there have been no workers for too long."""
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:
            raise self._scheduler_gone_error() from error
        self.size = max(threads, 1)
        self._counted_at = time.monotonic()
        if threads:
            self._had_workers_at = self._counted_at
        elif self._counted_at > self._had_workers_at + CLUSTER_WORKER_TIMEOUT:
            raise DsmbuildError(
                f"{self._address}: has had no workers for {CLUSTER_WORKER_TIMEOUT:.0f} s; "
                "start some with dask worker"
            )

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._scheduler_gone_error()

    def _scheduler_gone_error(self) -> DsmbuildError:
        return DsmbuildError(f"{self._address}: the scheduler is gone; start it again")


def _run_on_cluster(task: Task, version: str) -> Any:
    """Run a task in a Dask worker, provided that it has the caller's version of dsmbuild."""
    if dsmbuild.__version__ != version:
        return DsmbuildError(
            f"a worker has dsmbuild {dsmbuild.__version__}; install {version} on all of them"
        )
    return run_task(task)
