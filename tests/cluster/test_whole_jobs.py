"""Whole jobs through real batch systems, as a user submits, follows and cancels them."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import cssi_dask
from cssi_dask.control import lease
from cssi_dask.job.validation import read_toml
from cssi_dask.storage.zarr_store import Store
from tests.cluster.sites.batch_sites import KINDS, eventually, on
from tests.jobs import least_job, write_job
from workflows.soak import CSSI

QUICK_START = read_toml(Path(__file__).parents[2] / "workflows/quickstart.toml")
OWN_MEMORY = {
    "slurm": "--mem-per-cpu=2G",
    "htcondor": "request_memory = 2GB",
    "sge": "-l mem_free=2G",
    "pbs": "-l mem=2gb",
    "lsf": "-M 2GB",
}


def cssi(*arguments):
    return subprocess.run([*CSSI, *arguments], capture_output=True, text=True, timeout=300, check=True).stdout


def logged(handle, text, times=1):
    assert handle.status()["state"] != "failed", handle.logs()
    return handle.logs().count(text) >= times


@pytest.fixture(scope="module")
def local_density(client, tmp_path_factory):
    cssi_dask.run(
        QUICK_START, output=(output := tmp_path_factory.mktemp("local")), client=client, until="reconstruct"
    )
    return Store(output / "result.zarr").read("density")


@on(*KINDS)
def test_the_quick_start_is_cancelled_loses_workers_and_ends_as_on_one_machine(
    site, local_density, tmp_path, request
):
    """Every job is held, so that the test decides whether it waits or runs."""
    # HTCondor passes on no environment, and another BLAS kernel would round otherwise.
    kernel = [f"export {name}={value}" for name, value in os.environ.items() if name.startswith("OPENBLAS_")]
    table = site.table(directives=[site.hold, OWN_MEMORY[site.kind]], prologue=["true # a comment", *kernel])
    handle = cssi_dask.JobHandle(tmp_path / "it's $HOME")
    job = write_job(tmp_path / "job.toml", QUICK_START | {"output": str(handle.output), "cluster": table})
    cssi("submit", job)
    request.addfinalizer(handle.cancel)
    eventually(site.ids)
    assert cssi("status", handle.output).startswith("running")
    cssi("cancel", handle.output)
    assert cssi("status", handle.output).startswith("cancelled") and site.ids() == []

    cssi("submit", job)
    (waiting,) = eventually(site.ids)
    site.delete(waiting)
    (running,) = eventually(lambda: set(site.ids()) - {waiting})
    site.release(running)
    eventually(lambda: logged(handle, "reconstruct: 0%"))
    site.delete(running)
    site.release(*eventually(lambda: set(site.ids()) - {waiting, running}))

    handle.wait(timeout_s=900)
    assert re.findall(r"Worker job (\d+)\S* has ended", handle.logs()) == [waiting, running]
    assert np.array_equal(Store(handle.output / "result.zarr").read("density"), local_density)
    assert site.ids() == [] and not list(handle.output.rglob("*.pem"))


@on("slurm", quick=["slurm"])
def test_a_batch_driver_that_runs_out_of_time_has_a_successor(site, tmp_path, request):
    table = site.table(driver="batch", queue="secret", directives=["--job-name=mine", OWN_MEMORY["slurm"]])
    handle = cssi_dask.submit(least_job(cluster=table), output=tmp_path / "it's $HOME")
    request.addfinalizer(handle.cancel)
    (first,) = re.findall(r"Slurm job (\d+)", handle.logs())
    eventually(lambda: logged(handle, "Asking slurm") and set(site.ids()) - {first})
    site.type(f"scancel --batch --signal=USR1 {first}")  # As before its walltime ends.

    assert {seed["state"] for seed in handle.wait(timeout_s=600)["seeds"]} == {"done"}
    _, successor = re.findall(r"Slurm job (\d+)", handle.logs())
    assert set(site.ids()) <= {successor}  # The workers are released before the job counts as done.
    assert (handle.output / "report.html").exists()
    assert not list(handle.output.rglob("*.pem"))


@on("slurm", quick=["slurm"])
def test_a_waiting_driver_is_known_by_its_id(site, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "STALE_S", 0)  # So Slurm is asked at once.
    table = site.table(driver="batch", queue="secret", directives=["--job-name=mine", site.hold])
    handle = cssi_dask.submit(least_job(cluster=table), output=tmp_path)
    assert handle.status()["state"] == "queued"
    assert handle.cancel() == "cancelled" and site.ids() == []
    cssi_dask.submit(least_job(cluster=table), output=tmp_path)
    site.delete(*site.ids())
    assert handle.status()["state"] == "interrupted"
