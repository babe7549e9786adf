"""Submitting, following and cancelling, with real drivers."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

import cssi_dask
from cssi_dask.job.table import read_toml
from cssi_dask.service.lease import Holder, take_lease
from cssi_dask.storage.output import OutputFolder
from tests.jobs import tiny_job, write_job
from workflows.soak import CSSI

QUICK = {"recipe": "paper", "cycles": 2, "grid_refinement": 1}
ENDLESS = QUICK | {"cycles": 10_000}


def cssi(*arguments):
    return subprocess.run([*CSSI, *arguments], capture_output=True, text=True, timeout=300, check=False)


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def reaches(stage, output):
    found = cssi_dask.status(output)
    assert found["state"] in ("queued", "running"), cssi_dask.logs(output)
    return found.get("stage") == stage


def test_a_submitted_job_outlives_its_terminal_refuses_a_rival_and_can_be_cancelled(client, tmp_path):
    output = tmp_path / "out"
    cssi_dask.run(tiny_job(), output=output, until="reduce", client=client)
    job = write_job(tmp_path / "job.toml", tiny_job(reconstruction=ENDLESS, cluster={"workers": 1}))
    assert cssi("submit", job).returncode == 0
    write_job(job, tiny_job(reconstruction=QUICK))  # The submitted job is not changed by this.
    wait_for(lambda: reaches("reconstruct", output))

    with pytest.raises(cssi_dask.InputError, match="in use by process"):
        cssi_dask.run(job, client=client)
    with pytest.raises(TimeoutError):
        cssi_dask.JobHandle(output).wait(timeout_s=0)
    shown = json.loads(cssi("status", output, "--json").stdout)
    assert (shown["state"], [seed["seed"] for seed in shown["seeds"]]) == ("running", [0, 1])

    assert cssi("cancel", output).returncode == 0
    assert json.loads((output / "summary.json").read_text())["state"] == "cancelled"
    assert "The job is cancelled" in cssi("logs", output, "--follow").stdout
    with pytest.raises(cssi_dask.JobCancelledError):
        cssi_dask.JobHandle(output).wait()

    assert cssi_dask.run(job, client=client, until="reconstruct")["state"] == "done"
    assert cssi_dask.logs(output).count("solve: 0%") == 1
    assert cssi_dask.cancel(output) == "done"


def test_cancelling_stops_the_tasks_on_a_cluster_that_stays(client, tmp_path):
    def cancel_when_phasing(stage, done, total):
        if stage == "reconstruct" and done > 0:
            with pytest.raises(cssi_dask.CssiError, match="told to stop"):  # It cannot wait for itself.
                cssi_dask.cancel(tmp_path, timeout_s=0)

    with pytest.raises(cssi_dask.JobCancelledError):
        cssi_dask.run(
            tiny_job(reconstruction=ENDLESS), output=tmp_path, client=client, progress=cancel_when_phasing
        )
    assert cssi_dask.status(tmp_path)["state"] == "cancelled"
    wait_for(lambda: not any(client.run(lambda dask_worker: len(dask_worker.active_threads)).values()))


def test_bad_input_is_refused_before_anything_is_submitted(tmp_path):
    for tables, message in [
        ({"detector": {"up": None}}, "up"),
        ({"cluster": {"worker_memory_gb": 0.2}}, r"needs \d\.\d GB.*Raise it to"),
    ]:
        with pytest.raises(cssi_dask.InputError, match=message):
            cssi_dask.submit(tiny_job(**tables), output=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_status_imports_neither_dask_nor_numba(tmp_path):
    OutputFolder(tmp_path).claim()
    take_lease(tmp_path, "queued", Holder(ticket="a"))
    code = (
        "import sys; from cssi_dask.cli.main import app; app(standalone_mode=False); "
        "assert not {'dask', 'distributed', 'numba'} & set(sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, "status", tmp_path]).startswith(b"queued")


def test_a_dry_run_gives_the_scripts_and_writes_nothing(tmp_path):
    profile = Path(__file__).parents[2] / "deploy/profiles/slurm.toml"
    scripts = cssi_dask.batch_scripts(tiny_job(cluster={"profile": str(profile)}), output=tmp_path / "a b")
    assert list(scripts) == ["driver", "worker"]
    for script in scripts.values():
        assert "my-allocation" in script and "module load" in script and f"'{tmp_path}/a b/" in script
    assert not list(tmp_path.iterdir())


def test_slurm_runs_the_quick_start_through_a_cancelled_worker_and_a_driver_out_of_time(squeue, tmp_path):
    job = read_toml(Path(__file__).parents[2] / "workflows/quickstart.toml")
    job["reconstruction"] |= QUICK | {"cycles": 10, "seeds": 2}
    job["cluster"] = {"kind": "slurm", "driver": "batch", "workers": 1, "host": "127.0.0.1"}
    handle = cssi_dask.submit(job, output=tmp_path / "it's $HOME")
    (driver,) = squeue(f"--name={handle.status()['driver']['slurm_name']}")

    wait_for(lambda: reaches("flux", handle.output) and set(squeue()) - {driver})
    subprocess.run(["scancel", "--batch", "--signal=USR1", driver], check=True)
    wait_for(lambda: handle.logs().count("Started") == 2)
    (successor,) = squeue(f"--name={handle.status()['driver']['slurm_name']}")

    wait_for(lambda: reaches("reduce", handle.output))
    (worker,) = set(squeue()) - {successor}
    subprocess.run(["scancel", worker], check=True)

    summary = handle.wait(timeout_s=600)
    assert [seed["state"] for seed in summary["seeds"]] == ["done", "done"]
    assert f"Worker job {worker} has ended" in handle.logs()
    assert set(squeue()) <= {successor}
    wait_for(lambda: not squeue())
    assert not list(handle.output.rglob("*.pem"))
