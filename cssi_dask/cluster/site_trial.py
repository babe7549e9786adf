"""Trying a site with one worker, and noting what becomes of it."""

import json
import os
import pkgutil
import shlex
import shutil
import socket
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Client
from distributed.comm import get_address_host_port

from cssi_dask.cluster import node_probe
from cssi_dask.cluster.batch_jobs import require_batch_system
from cssi_dask.cluster.batch_scheduler import batch_scheduler
from cssi_dask.cluster.batch_scripts import WorkerScripts
from cssi_dask.cluster.connection import connect, quiet_dask
from cssi_dask.cluster.sizing import worker_memory_bytes
from cssi_dask.cluster.systems.batch_system import BatchCommandError, ListedJob
from cssi_dask.job.cluster_table import BATCH_KINDS, ClusterTable
from cssi_dask.paths import matching
from cssi_dask.storage.visibility import exists_by_now

_ASK_EVERY_S = 3
#: A job that has begun gets this long to load its libraries, however long it waited.
_TO_JOIN_S = 90


@dataclass
class Node:
    """What one node said. `clock_s` is how far its clock is ahead of ours, give or take `clock_doubt_s`."""

    host: str
    version: str | None
    unseen: list[str]
    clock_s: float
    clock_doubt_s: float
    joined: bool = False
    unreachable: str | None = None


@dataclass
class Trial:
    """What became of the worker. `listed` is the batch system's last word on a job that has not ended."""

    address: str = ""
    nodes: list[Node] = field(default_factory=list)
    seconds: float = 0
    job_id: str | None = None
    refusal: str | None = None
    listed: ListedJob | None = None
    left_mark: bool = False
    log: str = ""


def try_site(settings: ClusterTable, folder: Path, paths: list[Path], wait_s: float) -> Trial:
    """Wait `wait_s` for a worker, and ask it about `paths`. It must be able to write to `folder`."""
    if settings.kind in BATCH_KINDS:
        return _try_batch_job(settings, folder, paths, wait_s)
    if settings.kind == "local":
        settings = settings.model_copy(update={"workers": 1})
    started = time.monotonic()
    with connect(settings, task_memory_bytes=0, folder=folder) as client:
        while not client.nthreads() and time.monotonic() - started < wait_s:
            time.sleep(0.2)
        seconds = time.monotonic() - started
        return Trial(client.scheduler.address, _ask_workers(client, folder, paths), seconds)


def _try_batch_job(settings: ClusterTable, folder: Path, paths: list[Path], wait_s: float) -> Trial:
    """The job is a worker's own, with the probe after its prologue."""
    require_batch_system(settings.kind)
    probe, questions = shutil.copyfile(node_probe.__file__, folder / "probe.py"), folder / "questions.json"
    line = shlex.join([settings.python or sys.executable, "-P", str(probe), str(questions)])
    probing = settings.model_copy(update={"prologue": (*(settings.prologue or ()), line)})
    with quiet_dask(), batch_scheduler(settings, folder) as (client, record):
        trial = Trial(client.scheduler.address)
        asked = {"scheduler": get_address_host_port(trial.address), "paths": list(map(str, paths))}
        questions.write_text(json.dumps(asked))
        scripts = WorkerScripts(probing, worker_memory_bytes(settings, 0), record, trial.address)
        try:
            trial.job_id = scripts.submit(name := f"{record.name}-1")
        except BatchCommandError as error:
            trial.refusal = str(error)
            return trial
        _follow(trial, client, scripts, wait_s)
        trial.nodes = _ask_workers(client, folder, paths) or trial.nodes
        trial.log = scripts.log_ending(name)
    return trial


def _follow(trial: Trial, client: Client, scripts: WorkerScripts, wait_s: float) -> None:
    """Until the worker joins, or it is clear that it will not."""
    job_id, started = str(trial.job_id), time.monotonic()
    deadline, ask_at, absences = started + wait_s, started + _ASK_EVERY_S, 0
    trial.listed = ListedJob("", "waiting")
    while time.monotonic() < deadline and trial.listed and trial.listed.state != "stuck":
        time.sleep(0.2)
        was_waiting = trial.listed.state == "waiting"
        if time.monotonic() > ask_at:
            ask_at = time.monotonic() + _ASK_EVERY_S
            with suppress(BatchCommandError):
                listed = scripts.record.system.jobs([job_id]).get(job_id)
                absences = 0 if listed else absences + 1
                trial.listed = listed or (trial.listed if absences < 2 else None)
        if any(matching(scripts.record.folder, "*.ended")):
            trial.listed, trial.left_mark = None, True
        if not trial.nodes and exists_by_now(answers := scripts.logs / "answers.json"):
            trial.nodes = [_probed(json.loads(answers.read_text()))]
            trial.listed = trial.listed and trial.listed._replace(state="running")
        if was_waiting and trial.listed and trial.listed.state == "running":
            deadline = max(deadline, time.monotonic() + _TO_JOIN_S)
        if client.nthreads() or any(node.unreachable for node in trial.nodes):
            break
    trial.seconds = time.monotonic() - started


def _probed(answers: dict[str, Any]) -> Node:
    """Its answer may have taken a minute to show here."""
    said = {key: answers[key] for key in ("host", "version", "unseen", "unreachable")}
    return Node(**said, clock_s=answers["time"] - time.time(), clock_doubt_s=60)


def _ask_workers(client: Client, folder: Path, paths: list[Path]) -> list[Node]:
    """One worker of each host. What they run needs only Python itself."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    addresses = {about["host"]: address for address, about in workers.items()}.values()
    return [_ask(client, address, folder / f"node-{n}", paths) for n, address in enumerate(addresses)]


def _ask(client: Client, address: str, mark: Path, paths: list[Path]) -> Node:
    def run(function: Any, *arguments: Any) -> Any:
        return client.run(function, *arguments, workers=[address], on_error="return").get(address)

    host, before = run(socket.gethostname), time.time()
    clock, after = run(time.time), time.time()
    if not isinstance(clock, float):
        return Node(
            address, None, [], 0, float("inf"), unreachable=f"the scheduler cannot call back: {clock}"
        )
    version = run(pkgutil.resolve_name, "cssi_dask:__version__")
    unseen = [str(path) for path in paths if run(os.access, str(path), os.R_OK) is not True]
    run(os.mkdir, str(mark))
    if not exists_by_now(mark):  # It may have a folder of its own by that name.
        unseen.insert(0, str(mark.parents[1]))
    ahead_s, doubt_s = clock - (before + after) / 2, (after - before) / 2
    return Node(host, version if isinstance(version, str) else None, unseen, ahead_s, doubt_s, joined=True)
