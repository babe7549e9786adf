"""What tasks save is seen by all, late as it may show, and a task that nobody waits for changes nothing."""

import os
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import cssi_dask
from cssi_dask.control.lease import driving
from cssi_dask.errors import CssiError
from cssi_dask.execution.task import Terms
from cssi_dask.execution.worker_pool import Request, WorkerPool, run_tasks
from cssi_dask.storage import visibility
from cssi_dask.storage.zarr_store import Store, is_current, write_store
from tests.execution import stale_view
from tests.jobs import least_job
from workflows.soak import wait_until


@pytest.fixture(autouse=True)
def _true_view_again(client):
    yield
    stale_view.end()
    client.run(stale_view.end)


def save(task, path, value):
    write_store(path, "test", f"inputs {value}", {"value": (["x"], np.array([value]))}, {})


def read(task, path):
    return int(Store(path).read("value")[0])


def run_one(client, function, *arguments, terms=None):
    ((_, result),) = run_tasks(client, function, [arguments], terms or Terms(), lambda done: None)
    return result


def test_a_removed_folder_that_still_shows_is_no_obstacle(client, tmp_path, monkeypatch):
    def scandir(path, list_folder=os.scandir):
        if not isinstance(path, int) and Path(path) == tmp_path / "seeds":
            raise FileNotFoundError(path)
        return list_folder(path)

    cssi_dask.run(least_job(), output=tmp_path, client=client, until="simulate")
    (tmp_path / "seeds").mkdir(exist_ok=True)
    monkeypatch.setattr(os, "scandir", scandir)
    assert cssi_dask.run(least_job(), output=tmp_path, client=client, until="simulate")["state"] == "done"


def test_a_job_on_a_lagging_file_system_has_its_shell_correlation(client, tmp_path):
    """The folder of one half's seeds is there already, as after a cancelled run, so only its seed lags."""
    job = least_job(reconstruction={"seeds": 1, "half_series": True})
    cssi_dask.run(job, output=tmp_path, client=client, until="simulate")
    (tmp_path / "halves/0/seeds").mkdir(parents=True)
    stale_view.begin(tmp_path / "halves/0/seeds")
    assert "fsc" in cssi_dask.run(job, output=tmp_path, client=client, until="reconstruct")["resolution"]


def test_a_task_is_done_only_when_the_driver_sees_its_store(client, tmp_path):
    stale_view.begin(tmp_path, absent=[path := tmp_path / "a.zarr"])
    seen = []
    with closing(WorkerPool(client, Terms())) as pool:  # As a live run uses it.
        pool.submit(Request(save, (path, 1), lambda _: seen.append(is_current(path, "inputs 1"))))
        while pool.pending:
            pool.hear(1)
    assert seen == [True]


def test_a_store_that_never_shows_is_an_error(client, tmp_path, monkeypatch):
    monkeypatch.setattr(visibility, "LAG_S", 0.05)
    stale_view.begin(tmp_path, absent=[path := tmp_path / "a.zarr"], for_ever=True)
    with pytest.raises(CssiError, match=r"A worker saved .*a\.zarr, but .* does not show it"):
        run_one(client, save, path, 1)


def test_a_worker_waits_for_a_store_and_a_folder_that_it_once_found_absent(client, tmp_path):
    (output := tmp_path / "out").mkdir()
    save(None, path := tmp_path / "a.zarr", 7)
    client.run(stale_view.begin, tmp_path, absent=[path])
    assert run_one(client, read, path) == 7
    client.run(stale_view.begin, tmp_path, absent=[output])
    with driving(output) as lease:
        assert run_one(client, read, path, terms=Terms(lease.file)) == 7


def save_when_told(task, path, signals):
    (signals / "started").touch()
    try:
        while not (signals / "go").exists():
            time.sleep(0.01)
        save(task, path, 1)
    finally:
        (signals / "ended").touch()


def test_a_task_that_was_dropped_cannot_replace_a_later_store(client, tmp_path):
    with driving(tmp_path) as lease:
        with closing(WorkerPool(client, Terms(lease.file))) as pool:
            pool.submit(Request(save_when_told, (path := tmp_path / "a.zarr", tmp_path), print))
            wait_until((tmp_path / "started").exists)
        save(None, path, 2)
        (tmp_path / "go").touch()
        wait_until((tmp_path / "ended").exists)
    assert read(None, path) == 2
