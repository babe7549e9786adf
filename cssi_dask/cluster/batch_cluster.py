"""A cluster whose workers are batch jobs, grown and shrunk to suit the tasks at hand."""

import itertools
import logging
import math
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from distributed import Client

from cssi_dask.cluster.batch_jobs import release_batch_jobs, require_batch_system
from cssi_dask.cluster.batch_scheduler import batch_scheduler
from cssi_dask.cluster.batch_scripts import WorkerScripts
from cssi_dask.cluster.sizing import worker_memory_bytes
from cssi_dask.cluster.systems.batch_system import BatchCommandError, ListedJob
from cssi_dask.errors import CssiError, InputError
from cssi_dask.job.cluster_table import ClusterTable
from cssi_dask.paths import matching

logger = logging.getLogger(__name__)

DEFAULT_MAX_WORKERS = 8
_STEP_S = 0.5
#: A worker is kept through the gaps between stages, since a new one would queue again.
_IDLE_S = 60
#: A job without workers for this long is given up, as after a node's failure. Nannies restart sooner.
_LOST_S = 90
_ASK_EVERY_S = 10
_MAX_FAILED_STARTS = 3
#: Once a worker has come, the settings are right, and the trouble is the site's. This is about six minutes.
_MAX_FAILED_RESTARTS = 10


@contextmanager
def batch_cluster(settings: ClusterTable, task_memory_bytes: int, folder: Path | None) -> Iterator[Client]:
    """Start a scheduler in this process, and submit workers as tasks call for them."""
    require_batch_system(settings.kind)
    memory_bytes = worker_memory_bytes(settings, task_memory_bytes)
    with ExitStack() as stack:
        if folder is None:  # Not the usual temporary folder, which other nodes do not see.
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".cssi-", dir=".")))
        release_batch_jobs(folder := folder.absolute())
        client, record = stack.enter_context(batch_scheduler(settings, folder))
        supervisor = _Supervisor(
            client, WorkerScripts(settings, memory_bytes, record, client.scheduler.address)
        )
        logger.info(f"Asking {settings.kind} for up to {supervisor.most} workers.")
        supervisor.start()
        stack.callback(supervisor.stop)
        try:
            yield client
        except BaseException:
            if supervisor.failure is None:
                raise
            raise supervisor.failure from None


@dataclass
class _Job:
    """`listed` is the batch system's last word on it, and `doubted` that one listing has lacked it."""

    id: str
    worked_at: float | None = None
    listed: ListedJob | None = None
    doubted: bool = False


class _Supervisor(threading.Thread):
    """Keeps one worker for each task, and replaces the jobs that end, vanish or will never start.

    With no worker and no prospect of one it sets `failure` and closes the client, which wakes its user.
    """

    def __init__(self, client: Client, scripts: WorkerScripts) -> None:
        super().__init__(name="batch-jobs", daemon=True)
        self._client, self._scripts, self._record = client, scripts, scripts.record
        self._least = scripts.settings.min_workers or 0
        self.most = scripts.settings.workers or max(self._least, DEFAULT_MAX_WORKERS)
        self.failure: Exception | None = None
        self._jobs: dict[str, _Job] = {}
        self._numbers, self._stopping = itertools.count(1), threading.Event()
        self._setbacks = self._setbacks_without_workers = 0
        self._most_setbacks = _MAX_FAILED_STARTS
        self._submit_at, self._surplus_since, self._asked_at = -math.inf, math.inf, time.monotonic()
        self._said: set[str] = set()

    def run(self) -> None:
        try:
            while not self._stopping.wait(_STEP_S):
                self._step()
        except Exception as error:
            if not self._stopping.is_set():
                self.failure = error
                self._client.close()

    def stop(self) -> None:
        """Wait for any submission under way, so that it is not left behind, and cancel every job."""
        self._stopping.set()
        self.join()
        self._drop(list(self._jobs))

    def _step(self) -> None:
        tasks, busy = self._client.cluster.sync(self._load)
        now = time.monotonic()
        for job in (job for name, job in self._jobs.items() if name in busy):
            if job.worked_at is None:
                self._setbacks, self._most_setbacks = 0, _MAX_FAILED_RESTARTS
            job.worked_at, self._setbacks_without_workers = now, 0
        self._drop_ended({name: job for name, job in self._jobs.items() if name not in busy}, now)

        per_job = self._scripts.settings.workers_per_job or 1
        wanted = math.ceil(min(max(tasks, self._least), self.most) / per_job)
        self._surplus_since = min(self._surplus_since, now) if len(self._jobs) > wanted else math.inf
        if now - self._surplus_since > _IDLE_S:
            idle = sorted((name for name in self._jobs if not busy.get(name)), key=busy.__contains__)
            self._drop(idle[: len(self._jobs) - wanted])
        while len(self._jobs) < wanted and now >= self._submit_at and not self._stopping.is_set():
            self._submit()

    async def _load(self) -> tuple[int, dict[str, bool]]:
        """How many tasks there are, and for each job with workers whether any is busy."""
        scheduler = self._client.cluster.scheduler
        tasks, busy = len(scheduler.queued) + len(scheduler.unrunnable), dict[str, bool]()
        for worker in scheduler.workers.values():
            name = "-".join(str(worker.name).split("-")[:3])  # Of job cssi-ID-N, it may be cssi-ID-N-M.
            busy[name] = busy.get(name, False) or bool(worker.processing)
            tasks += len(worker.processing)
        return tasks, busy

    def _submit(self) -> None:
        name, kind = f"{self._record.name}-{next(self._numbers)}", self._record.kind
        try:
            self._jobs[name] = _Job(self._scripts.submit(name))
        except OSError:  # A full disk.
            if not self._jobs:
                raise
            self._set_back(None)
        except BatchCommandError as error:
            refusal = f"{kind} refused a worker job: {error}"
            if self._jobs:  # As at a site's limit on the jobs of one user.
                self._say_once(f"{refusal}\nGoing on with fewer.")
            self._set_back(None if self._jobs else InputError(f"{refusal}\nCheck the [cluster] settings."))

    def _drop_ended(self, absent: dict[str, _Job], now: float) -> None:
        """`absent` are the jobs that have no worker on the scheduler."""
        if not absent:
            return
        marked = {file.stem for file in matching(self._record.folder, "*.ended")}
        lost = {name for name, job in absent.items() if job.worked_at and now - job.worked_at > _LOST_S}
        ended = sorted(absent.keys() & (marked | lost | self._gone_or_stuck(absent, now)))
        for name in ended:
            logger.info(f"Worker job {absent[name].id} has ended. It is replaced if tasks remain.")
        self._drop(ended)
        if never_came := [name for name in ended if absent[name].worked_at is None]:
            self._set_back(self._why_not_started(never_came[0], absent[never_came[0]]))

    def _gone_or_stuck(self, absent: dict[str, _Job], now: float) -> set[str]:
        if now - self._asked_at < _ASK_EVERY_S:
            return set()
        self._asked_at, found = now, set()
        try:
            listing = self._record.system.jobs([job.id for job in absent.values()])
        except BatchCommandError as error:  # Silence does not mean that the jobs are gone.
            self._say_once(f"{self._record.kind} cannot say whether the worker jobs still wait: {error}")
            return set()
        for name, job in absent.items():
            listed = listing.get(job.id)
            if listed and not job.listed:
                with suppress(OSError):
                    self._record.add(job.id, listed.name)
            # A listing may lag behind a submission, so a job that none has shown yet gets a second chance.
            if listed.state == "stuck" if listed else job.listed or job.doubted:
                found.add(name)
            job.listed, job.doubted = listed, listed is None
        return found

    def _drop(self, names: list[str]) -> None:
        if names:
            self._record.system.cancel([self._jobs.pop(name).id for name in names])

    def _set_back(self, failure: CssiError | None) -> None:
        """Put off the next submission. Raise `failure` if too many came in a row with no worker there."""
        self._setbacks += 1
        self._submit_at = time.monotonic() + min(self._setbacks**2, 120)
        self._setbacks_without_workers += failure is not None
        if failure and self._setbacks_without_workers >= self._most_setbacks:
            raise failure

    def _why_not_started(self, name: str, job: _Job) -> CssiError:
        if job.listed and job.listed.state == "stuck":
            return InputError(
                f"{self._record.kind} will never start worker job {job.id}: {job.listed.reason}\n"
                "Check that the queue allows this walltime, memory and directives, or ask `cssi doctor`."
            )
        return CssiError(
            f"{self._setbacks_without_workers + 1} worker jobs in a row ended before they reached "
            f"{self._scripts.address}. Check that the compute nodes see {self._scripts.logs}, and check "
            "cluster.prologue, cluster.python and cluster.interface, or ask `cssi doctor`. "
            + (
                self._scripts.log_ending(name)
                or "They left no log, and may have been deleted as they waited."
            )
        )

    def _say_once(self, warning: str) -> None:
        if (topic := warning.partition(":")[0]) not in self._said:
            self._said.add(topic)
            logger.warning(warning)
