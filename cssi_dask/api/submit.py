"""`submit`: starts a job in the background, as a detached process, a Slurm job or a queue's ticket."""

import os
import shlex
import stat
import subprocess
import threading
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from cssi_dask.api.run import experiment_of
from cssi_dask.api.status import JobHandle, record_state
from cssi_dask.cluster.batch_jobs import JobRecord, require_batch_system
from cssi_dask.cluster.processes import module_command, module_environment
from cssi_dask.cluster.sizing import require_fit, worker_memory_bytes
from cssi_dask.cluster.systems.batch_system import BatchCommandError
from cssi_dask.cluster.systems.slurm import Slurm
from cssi_dask.control.allowed_folders import Roots
from cssi_dask.control.driver_log import DriverLog, log_path
from cssi_dask.control.lease import LEASE_FOLDER, Holder, outcome_of, take_lease
from cssi_dask.control.ticket_queue import MAX_PRIORITY, Queue, Ticket
from cssi_dask.errors import InputError
from cssi_dask.job.cluster_table import BATCH_KINDS, ClusterTable, walltime_seconds
from cssi_dask.job.job_file import Job, load_job
from cssi_dask.paths import matching
from cssi_dask.stages.memory_needs import task_memory_bytes
from cssi_dask.stages.order import as_it_runs
from cssi_dask.stages.selecting import result_is_stale
from cssi_dask.storage.output_folder import OutputFolder

_Path = str | os.PathLike[str]
_JobSource = _Path | dict[str, Any] | Job

_DRIVER_WALLTIME = "12:00:00"
_DRIVER_MEMORY_GB = 4


def submit(
    job: _JobSource,
    *,
    output: _Path | None = None,
    queue: _Path | None = None,
    priority: int = 0,
    live: bool = False,
) -> JobHandle:
    """Validate a job, start it in the background and return at once. Submitting it again resumes it.

    Args:
        job, output, live: As for `run`.
        queue: The folder of a shared service. Without it the job starts now.
        priority: The job's rank in the queue, where higher goes first.
    Returns:
        A handle that follows the job.
    Raises:
        InputError: The job cannot be run or queued, or its folder is in use.
    """
    loaded = load_job(job, output)
    if abs(priority) > (MAX_PRIORITY if queue else 0):
        raise InputError(f"A priority lies between {-MAX_PRIORITY} and {MAX_PRIORITY}, and needs a queue.")
    shared = None if queue is None else Queue.existing(queue)
    tables = tomllib.loads(loaded.to_toml())
    tables["cluster"].pop("profile", None)  # Its keys are filled in, and stay as they are now.
    if shared:
        _check_for_queue(loaded, shared, live)
        del tables["cluster"]
    elif loaded.cluster.kind in BATCH_KINDS:
        require_batch_system(loaded.cluster.kind)
    folder = OutputFolder(loaded.output)
    folder.check_free()
    experiment = experiment_of(loaded, live)
    if experiment and not shared:
        require_fit(loaded.cluster, task_memory_bytes(experiment, live=live))

    source = Path("job" if isinstance(job, dict | Job) else job).absolute()
    ticket = Ticket(tables, str(source), str(folder.path), live, priority)
    folder.claim()
    stale = result_is_stale(as_it_runs(experiment.job if experiment else loaded))
    enqueue(ticket, loaded.cluster, shared, afresh=stale)
    return JobHandle(folder.path)


def _check_for_queue(job: Job, queue: Queue, live: bool) -> None:
    """The service checks all this itself. Here it only saves the user a wait."""
    refuse_for_queue(job.cluster != ClusterTable(), live)
    if not os.access(queue.folder, os.W_OK):
        raise InputError(f"You may not submit to {queue.folder}. Ask its operator for write permission.")
    if published := queue.published_roots():
        roots = Roots(*published, queue.folder)
        roots.require_output(job.output)
        roots.require_inputs(job)


def refuse_for_queue(sets_cluster: bool, live: bool) -> None:
    """Raise `InputError` for a job that a queue cannot take: one with its own cluster, or a live one."""
    if sets_cluster:
        raise InputError("A queued job runs on the service's cluster. Remove its [cluster] table.")
    if live:
        raise InputError(
            "A live job cannot be queued, as files that do not exist yet cannot be held to its roots. "
            "Submit it without --queue."
        )


def enqueue(
    ticket: Ticket, cluster: ClusterTable, queue: Queue | None = None, *, afresh: bool = False
) -> None:
    """Reserve the output folder for this ticket, and see that a driver will come for it.

    `afresh` withdraws any result, which is of other settings, before the job has waited its turn.
    """
    folder = OutputFolder(Path(ticket.output))
    slurm_name = f"cssi-driver-{ticket.id}" if cluster.driver == "batch" else None
    holder = Holder(
        ticket.id, slurm_name, str(queue.folder) if queue else None, follows_scan=ticket.live or None
    )
    try:
        lease = take_lease(folder.path, "queued", holder)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder.path}: {error.strerror}. Check its free space and its permissions."
        ) from None
    try:
        if afresh:
            folder.withdraw_result()
        record_state(folder, "queued", afresh=afresh)
        DriverLog(folder).write(f"Submitted as {ticket.id}{f' to {queue.folder}' if queue else ''}.")
        if queue:
            _share_as(queue.folder, folder)
            ticket.save(queue.folder)
            return
        for older in matching(folder.path / LEASE_FOLDER, "*.json"):
            older.unlink()
        path = ticket.save(folder.path / LEASE_FOLDER)
        if lease.driver_jobs:
            _submit_driver(cluster, folder, path, lease.driver_jobs)
        else:
            _detach(path, folder)
    except BaseException as error:
        lease.end(*outcome_of(error))
        if isinstance(error, OSError):
            raise InputError(f"Cannot submit the job: {error.strerror} ({error.filename}).") from None
        raise


def _share_as(queue: Path, folder: OutputFolder) -> None:
    """The service has an account of its own. The group that shares the queue may write this output too."""
    found = queue.stat()
    if not found.st_mode & stat.S_IWGRP:
        return
    for parent, folders, files in os.walk(folder.path):
        if Path(parent) == folder.logs:
            folders.clear()  # They hold the keys of the user's own clusters.
        for path in (Path(parent, name) for name in (".", *files)):
            with suppress(OSError):  # It is the service's own, from an earlier run.
                if not path.is_symlink():
                    os.chown(path, -1, found.st_gid)
                    path.chmod(path.stat().st_mode | (0o2070 if path.is_dir() else 0o060))


def _detach(ticket: Path, folder: OutputFolder) -> None:
    with log_path(folder).open("ab") as log:
        process = subprocess.Popen(
            [*module_command("service.driver"), str(ticket)],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd=folder.path,
            env=module_environment(),
            start_new_session=True,
        )
    threading.Thread(target=process.wait, daemon=True).start()


def _submit_driver(cluster: ClusterTable, folder: OutputFolder, ticket: Path, record: JobRecord) -> None:
    slurm = Slurm()
    try:
        job_id = slurm.submit_text(_driver_script(cluster, folder, ticket, record.name), folder.logs)
    except BatchCommandError as error:
        raise InputError(f"Slurm refused the driver: {error}\nCheck the [cluster] settings.") from None
    record.add(job_id, slurm.job_name(_driver_directives(cluster, record.name)))
    DriverLog(folder).write(f"Its driver is Slurm job {job_id}.")


def _driver_directives(cluster: ClusterTable, name: str) -> list[str]:
    slurm, seconds = Slurm(), walltime_seconds(cluster.driver_walltime or _DRIVER_WALLTIME)
    ours = [
        f"--job-name={name}",
        "--ntasks=1",
        f"--mem={round((cluster.driver_memory_gb or _DRIVER_MEMORY_GB) * 1000)}M",
        f"--time={seconds // 60}:{seconds % 60:02}",
        f"--signal=B:USR1@{min(seconds // 4, 180)}",  # The driver then submits its successor.
        "--requeue",
        "--output=/dev/null",
        *([f"--account={cluster.account}"] if cluster.account else []),
        *([f"--partition={cluster.queue}"] if cluster.queue else []),
    ]
    theirs = cluster.directives or ()
    if cluster.driver_memory_gb:  # A directive that only asks for memory is then meant for the workers.
        theirs = tuple(each for each in theirs if slurm.topics(each) != {"memory"} or slurm.options(each)[1:])
    return slurm.merged(ours, theirs)


def _driver_script(cluster: ClusterTable, folder: OutputFolder, ticket: Path, name: str) -> str:
    command = [*module_command("service.driver", cluster.python), str(ticket)]
    lines = [
        "#!/usr/bin/env bash",
        *(f"#SBATCH {directive}" for directive in _driver_directives(cluster, name)),
        f"exec >> {shlex.quote(str(log_path(folder)))} 2>&1",
        *(cluster.prologue or ()),
        f"exec {shlex.join(command)}",
    ]
    return "\n".join(lines) + "\n"


def batch_scripts(job: _JobSource, *, output: _Path | None = None, live: bool = False) -> dict[str, str]:
    """The scripts that the job would give to its batch system. Nothing is written.

    Args:
        job, output, live: As for `run`.
    Returns:
        Their text by role: "worker", and "driver" if that is a batch job too. If a live job takes its
            geometry from its frames, its workers may ask for more memory than is shown.
    Raises:
        InputError: The job cannot be used, or does not fit its workers.
    """
    loaded = load_job(job, output)
    cluster, folder = loaded.cluster, OutputFolder(loaded.output)
    experiment = experiment_of(loaded, live)
    memory = task_memory_bytes(experiment, live=live) if experiment else 0
    require_fit(cluster, memory)
    scripts = {}
    if cluster.driver == "batch":
        scripts["driver"] = _driver_script(
            cluster, folder, folder.path / LEASE_FOLDER / "ID.json", "cssi-driver-ID"
        )
    if cluster.kind in BATCH_KINDS:
        from cssi_dask.cluster.batch_scripts import worker_script

        scripts["worker"] = worker_script(cluster, worker_memory_bytes(cluster, memory), folder.logs)
    return scripts
