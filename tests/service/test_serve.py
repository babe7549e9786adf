"""The shared service, on the commands of docker-compose.yml run as plain processes."""

import json
import os
import re
import shutil
import socket
import subprocess
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

import cssi_dask
from cssi_dask.service.driver import _run_served
from cssi_dask.service.queue import Queue, Ticket
from tests.jobs import measured_job, tiny_job
from tests.service.test_background import QUICK, reaches, wait_for
from workflows.soak import CSSI

TOP = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((TOP / "docker-compose.yml").read_text())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


class Deployment:
    """The compose file's commands, with a folder for each volume and loopback for its network."""

    def __init__(self, folder, stack):
        self.data, self.stack = folder / "data", stack
        self.queue = self.data / "queue"
        self.data.mkdir()
        self.places = {
            "/data": str(self.data),
            "/keys": str(folder / "keys"),
            "/etc/cssi": str(folder),
            "//scheduler": "//127.0.0.1",
            "--host\0scheduler": "--host\x00127.0.0.1",
            "${CSSI_WORKER_GB:-4}": "4",
            **{port: free_port() for port in ("8786", "8787", "8788")},
        }
        (folder / "compose.toml").write_text(self.here((TOP / "deploy/compose.toml").read_text()))

    def here(self, text):
        return re.sub("|".join(map(re.escape, self.places)), lambda match: self.places[match[0]], text)

    def command(self, words):
        program, *rest = self.here("\0".join(words)).split("\0")
        return [*(CSSI if program == "cssi" else CSSI[:1]), *rest]

    def healthy(self, name):
        probe = self.command(COMPOSE["services"][name]["healthcheck"]["test"][1:])
        return subprocess.run(probe, capture_output=True, check=False).returncode == 0

    def start(self, name, *options):
        assert not self.healthy(name)
        command = self.command(COMPOSE["services"][name]["command"])
        options += ("--jobs", "1") * (name == "service")
        process = self.stack.enter_context(subprocess.Popen([*command, *options], cwd=self.data))
        self.stack.callback(process.terminate)
        return process


@pytest.fixture
def deployment(tmp_path):
    with ExitStack() as stack:
        yield Deployment(tmp_path, stack)


def test_the_compose_file_exposes_nothing_and_is_valid():
    for service in COMPOSE["services"].values():
        assert service["user"] != "root" and "ports" not in service
    if shutil.which("docker-compose") is None:
        pytest.skip("docker-compose is not installed")
    subprocess.run(["docker-compose", "config", "-q"], cwd=TOP, check=True)


def test_the_service_survives_its_own_death_and_bad_jobs(deployment, tiny_frames, tmp_path):
    data, queue = deployment.data, deployment.queue
    deployment.start("scheduler")
    queue.mkdir()
    for path in (data / "frames.npy", data / "swapped.npy", tmp_path / "private.npy"):
        np.save(path, tiny_frames)
    settings = QUICK | {"seeds": 1}

    def submit(name, frames="frames.npy", **options):
        job = measured_job(data / frames, reconstruction=settings)
        return cssi_dask.submit(job, output=data / name, queue=queue, **options)

    first, withdrawn, escaping = submit("first"), submit("withdrawn"), submit("escaping", "swapped.npy")
    urgent = submit("urgent", priority=5)
    (data / "swapped.npy").unlink()
    (data / "swapped.npy").symlink_to(tmp_path / "private.npy")
    (queue / "scribble.json").write_text("{")
    assert withdrawn.cancel() == "cancelled"
    waiting = [row["output"] for row in cssi_dask.list_queue(queue) if row["state"] == "queued"]
    assert waiting == [*(str(job.output) for job in (urgent, first, escaping)), None]

    wait_for(lambda: deployment.healthy("scheduler"))
    deployment.start("worker")
    service = deployment.start("service")
    wait_for(lambda: reaches("import", urgent.output))
    assert first.status()["state"] == "queued"
    assert deployment.healthy("service")
    service.kill()
    service.wait()
    wait_for(lambda: urgent.status()["state"] == "interrupted")
    assert deployment.start("service", "--until-empty").wait(600) == 0
    assert deployment.healthy("worker")

    assert urgent.wait()["seeds"] == first.wait()["seeds"]
    assert [job.logs().count("Started") for job in (urgent, first, withdrawn, escaping)] == [2, 1, 0, 0]
    with pytest.raises(cssi_dask.CssiError, match=r"private\.npy, which is outside the roots"):
        escaping.wait()
    states = sorted(row["state"] for row in cssi_dask.list_queue(queue))
    assert states == ["cancelled", "done", "done", "failed", "failed"]
    with pytest.raises(cssi_dask.InputError, match="outside the roots"):
        submit("../elsewhere")
    assert not (tmp_path / "elsewhere").exists()


def test_a_queued_job_cannot_set_cluster_options(tmp_path):
    with pytest.raises(cssi_dask.InputError, match=r"Remove its \[cluster\] table"):
        cssi_dask.submit(tiny_job(cluster={"workers": 2}), output=tmp_path / "out", queue=tmp_path)


def test_the_service_itself_refuses_tickets_written_by_hand(tmp_path):
    (root := tmp_path / "root").mkdir()
    orders = {"write": [str(root)], "read": [], "cluster": {}}
    ticket = Ticket(tiny_job(), str(root / "job.toml"), str(root / "out"))
    shell = {"kind": "slurm", "prologue": ["echo"]}
    for changed, message in [
        (replace(ticket, job=tiny_job(cluster=shell)), "cluster"),
        (replace(ticket, output=str(root / ".." / "out")), "outside the roots"),
        (replace(ticket, job=measured_job("../frames.npy")), "outside the roots"),
        (replace(ticket, live=True), "live"),
    ]:
        with pytest.raises(cssi_dask.InputError, match=message):
            _run_served(changed, root / "queue", orders)
    assert list(tmp_path.rglob("*")) == [root]


def test_a_ticket_must_be_an_ordinary_and_well_formed_file(tmp_path):
    good = Ticket({}, "/job.toml", "/out").save(tmp_path)
    os.mkfifo(tmp_path / "pipe.json")
    (tmp_path / "link.json").symlink_to(good)
    for name, change in {"rank": {"priority": 10**9}, "type": {"output": 3}, "extra": {"shell": ""}}.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(json.loads(good.read_text()) | change))
    assert len(Queue(tmp_path).tickets("queued")) == 6
    assert [row["id"] for row in cssi_dask.list_queue(tmp_path) if row["output"]] == [good.stem]
