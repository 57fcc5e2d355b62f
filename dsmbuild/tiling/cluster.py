"""A pool on a Dask cluster."""

import logging
import time
from typing import Any

import dsmbuild
from dsmbuild.errors import DsmbuildError
from dsmbuild.tiling.processes import Death
from dsmbuild.tiling.worker import Task, attempt

CONNECTING = 10.0  # s
PATIENCE = 60.0  # s without any worker


class Cluster:
    """Dask itself retries a task whose worker died, by default three times, before that counts as a death here."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError as error:
            raise DsmbuildError(
                "--scheduler needs Dask; pip install 'dsmbuild[cluster]'"
            ) from error
        logging.getLogger("distributed").setLevel(
            logging.CRITICAL
        )  # its failures are reported here, once
        self._address, self._dask = address, distributed
        self._tickets: dict[Any, object] = {}
        try:
            self._client = distributed.Client(address, timeout=CONNECTING, set_as_default=False)
        except (OSError, ValueError) as error:
            raise DsmbuildError(
                f"{address}: no Dask scheduler answers ({error}); check the address"
            ) from error
        self.size = 1
        self._staffed = self._counted = time.monotonic()
        self._count_workers()

    def start(self, count: int) -> None:
        """Do nothing, since the workers of a cluster are running already."""

    def submit(self, ticket: object, task: Task) -> None:
        self._require_scheduler()
        self._tickets[self._client.submit(_work, task, dsmbuild.__version__, pure=False)] = ticket

    def collect(self) -> tuple[Any, Any]:
        while True:
            self._require_scheduler()
            if time.monotonic() > self._counted + 1:
                self._count_workers()
            try:
                future = next((future for future in self._tickets if future.done()), None)
                if future is None:
                    with self._client.as_current():
                        self._dask.wait(
                            list(self._tickets), timeout=1, return_when="FIRST_COMPLETED"
                        )
                    continue
                outcome = future.result(timeout=PATIENCE)
            except TimeoutError:
                continue
            except self._dask.KilledWorker:
                outcome = Death("on the cluster")
            except Exception as error:
                self._require_scheduler()
                raise DsmbuildError(
                    f"{self._address}: the cluster failed ({error!r}); check that every worker has dsmbuild"
                ) from error
            return self._tickets.pop(future), outcome

    def close(self) -> None:
        self._client.close()

    def _count_workers(self) -> None:
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:
            raise self._gone() from error
        self.size, self._counted = max(threads, 1), time.monotonic()
        if threads:
            self._staffed = self._counted
        elif self._counted > self._staffed + PATIENCE:
            raise DsmbuildError(
                f"{self._address}: has had no workers for {PATIENCE:.0f} s; start some with dask worker"
            )

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._gone()

    def _gone(self) -> DsmbuildError:
        return DsmbuildError(f"{self._address}: the scheduler is gone; start it again")


def _work(task: Task, version: str) -> Any:
    if dsmbuild.__version__ != version:
        return DsmbuildError(
            f"a worker has dsmbuild {dsmbuild.__version__}; install {version} on all of them"
        )
    return attempt(task)
