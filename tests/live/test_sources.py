"""Every source, written untidily by another process, gives the volume of a batch run."""

import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

import cssi_dask
from tests.jobs import write_job
from tests.live.detectors import series_keys
from tests.live.scans import (
    SOURCES,
    assert_same_volume,
    following,
    job_of,
    live_series,
    opened,
    wait_for,
    writing,
)


def assert_same_frames(output, number, frames, angles):
    series = opened(output / f"series/{number}.zarr")
    order = np.argsort(series.rotation_deg.values)
    assert np.array_equal(series.rotation_deg[order], angles)
    assert np.array_equal(series.frames[order], frames)


@pytest.mark.parametrize("source", SOURCES)
def test_shuffled_repeated_and_slowly_written_frames(source, client, scan, batch, tmp_path):
    job = job_of(tmp_path, series_keys(tmp_path, source, scan[1]))
    with following(job, client) as run:
        run.until(lambda series: series["state"] == "waiting")
        with writing(tmp_path, *scan, 0, [source]):
            run.until(lambda series: series["reduced"] > 0)
        summary = run.result()
    assert_same_volume(run.output, batch)
    assert_same_frames(run.output, 0, *scan)
    assert [warning for warning in summary["warnings"] if "Not used" in warning or "No data" in warning] == []


def test_a_driver_killed_in_mid_scan_is_taken_up(client, scan, batch, tmp_path):
    job = job_of(tmp_path, *(series_keys(tmp_path, source, scan[1]) for source in SOURCES))
    job_file, output = write_job(tmp_path / "job.toml", job | {"cluster": {"workers": 1}}), tmp_path / "out"

    def all_begun():
        assert driver.poll() is None
        found = live_series(output)
        return found and all(series["reduced"] for series in found) and not found[4]["lag_frames"]

    with ExitStack() as stack:
        driver = subprocess.Popen([sys.executable, "-m", "cssi_dask", "run", job_file, "--live"])
        stack.enter_context(driver)
        stack.callback(driver.kill)
        with writing(tmp_path, *scan, 1, SOURCES):
            wait_for(all_begun)
            driver.kill()
            driver.wait()
            assert cssi_dask.status(output)["state"] == "interrupted"
            sums = set(output.glob("work/live/4/*/*/sums-*.zarr"))
            (output / "summary.json").unlink()
            run = stack.enter_context(following(job, client))
            run.until(lambda series: series["reduced"] > 0, 4)
            assert sums & set(output.glob("work/live/4/*/*/sums-*.zarr")), "the sums were made again"
        run.result()
    for number in range(len(SOURCES)):
        assert_same_volume(output, batch, number)
        assert_same_frames(output, number, *scan)
