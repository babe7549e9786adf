"""What a driver holds in the batch system, on record so that it can be released after the driver's death."""

import re
import shutil
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cssi_dask.cluster.systems.batch_system import BatchCommandError, BatchSystem, ListedJob
from cssi_dask.cluster.systems.grid_engine import GridEngine
from cssi_dask.cluster.systems.htcondor import HtCondor
from cssi_dask.cluster.systems.lsf import Lsf
from cssi_dask.cluster.systems.pbs import Pbs
from cssi_dask.cluster.systems.slurm import Slurm
from cssi_dask.errors import InputError
from cssi_dask.paths import matching

SYSTEMS: dict[str, BatchSystem] = {
    "slurm": Slurm(),
    "pbs": Pbs(),
    "lsf": Lsf(),
    "sge": GridEngine(),
    "htcondor": HtCondor(),
}
_WORKERS_RECORD = re.compile(rf"\.({'|'.join(SYSTEMS)})\.(cssi-[0-9a-f]+)")
#: Batch systems use an id again, but not this soon. An older one is ours only if its name is as recorded.
_ID_IS_OURS_S = 2 * 3600
_PAUSES_WHILE_JOBS_END_S = (0.2, 0.3, 0.5, 1, 1, 2, 2, 3, 5)


def require_batch_system(kind: str) -> None:
    """Raise `InputError` unless this node can submit to a batch system of this kind."""
    submit_command = SYSTEMS[kind].submit_command[0]
    if shutil.which(submit_command) is None:
        raise InputError(
            f'cluster.kind is "{kind}", but there is no {submit_command} here. '
            "Run this on a login node of the cluster, or load its module."
        )


@dataclass(frozen=True)
class JobRecord:
    """A folder with a file `ID.job` for each batch job, which holds the job's name.

    `name` is unique. Jobs have it unless the user or the site gives them another.
    """

    folder: Path
    kind: str
    name: str

    @classmethod
    def of_workers(cls, logs: Path, kind: str, name: str) -> "JobRecord":
        """The record of one cluster, which also holds its keys."""
        return cls(logs / f".{kind}.{name}", kind, name)

    @property
    def system(self) -> BatchSystem:
        return SYSTEMS[self.kind]

    def add(self, job_id: str, job_name: str) -> None:
        """Put a job on record, or correct its name."""
        self.folder.mkdir(exist_ok=True)
        (self.folder / f"{job_id}.job").write_text(job_name, encoding="utf-8", errors="replace")

    def listed(self) -> dict[str, ListedJob]:
        """The jobs that wait or run. Raises `BatchCommandError` if the batch system cannot be asked."""
        files = {file.stem: file for file in matching(self.folder, "[0-9]*.job")}
        listed = self.system.jobs(files) if files else {}
        ours = {each: job for each, job in listed.items() if self._is_ours(files[each], job)}
        return self.system.jobs_named(self.name) | ours  # The submitter may have died before it had the id.

    def _is_ours(self, file: Path, job: ListedJob) -> bool:
        with suppress(OSError):
            if job.name.startswith(self.name) or job.name == file.read_text("utf-8", errors="replace"):
                return True
            return time.time() - file.stat().st_mtime < _ID_IS_OURS_S
        return False

    def cancel(self, ids: Collection[str] = ()) -> bool:
        """Cancel `ids` and the jobs on record, and see them go. False if some may be left."""
        if ids:
            self.system.cancel(ids)
        with suppress(BatchCommandError):
            if not (left := self.listed()):
                return True
            self.system.cancel(left)
            for pause_s in _PAUSES_WHILE_JOBS_END_S:
                time.sleep(pause_s)
                if not (left := self.system.jobs(left)):
                    return True
        return False

    def release(self, ids: Collection[str] = ()) -> None:
        """Cancel the jobs and delete the record. Any that may be left stay on it, for the next attempt."""
        if self.cancel(ids):
            shutil.rmtree(self.folder, ignore_errors=True)
        for file in matching(self.folder, "*.pem"):
            with suppress(OSError):
                file.unlink()


def release_batch_jobs(folder: Path) -> None:
    """Cancel the worker jobs on record in `folder`, and remove their keys."""
    for path in matching(folder, ".*.cssi-*"):
        if match := _WORKERS_RECORD.fullmatch(path.name):
            JobRecord(path, match[1], match[2]).release()
