"""Running a live job beside a test, and comparing what it leaves with a batch run."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import numpy as np
import xarray as xr

import cssi_dask
from tests.jobs import tiny_job
from tests.live import detectors

SOURCES = ("tiff", "hdf5", "swmr", "eiger", "feed")
PATIENCE_S = 120


def job_of(folder, *series, **live):
    (usual,) = tiny_job()["series"]
    return tiny_job(
        output=str(folder / "out"),
        simulation=None,
        series=[usual | keys for keys in series],
        reduction={"max_iterations": 25},
        live={"settle_s": detectors.SETTLE_S, "preview": False} | live,
    )


def batch_output(folder, client, frames, angles):
    folder.mkdir(exist_ok=True)
    np.save(folder / "batch.npy", frames)
    job = job_of(folder, {"frames": str(folder / "batch.npy"), "rotation_deg": list(angles)})
    cssi_dask.run(job, output=folder / "batch", until="reduce", client=client)
    return folder / "batch"


def opened(path):
    return xr.open_zarr(path, consolidated=False, chunks=None)


def assert_same_volume(output, batch, number=0, batch_number=0):
    """Both solvers take the same steps, and so differ by round-off alone."""
    found, expected = (
        opened(output / f"reduced/{number}.zarr"),
        opened(batch / f"reduced/{batch_number}.zarr"),
    )
    assert found.attrs["frames"] == expected.attrs["frames"]
    assert np.array_equal(found["mask"], expected["mask"])
    np.testing.assert_allclose(found.coverage, expected.coverage, rtol=1e-5, atol=1e-6)
    error = np.linalg.norm(found.intensity - expected.intensity) / np.linalg.norm(expected.intensity)
    assert error < 1e-8, error


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return found


def live_series(output):
    """What `cssi status` says of each series, which is nothing before the run has begun."""
    with suppress(cssi_dask.InputError):
        return cssi_dask.status(output).get("live", {}).get("series", [])
    return []


class Run:
    def __init__(self, output, future):
        self.output, self._future = output, future

    def until(self, condition, number=0):
        """The status of a series, once it meets the condition."""

        def met():
            over, series = self._future.done(), live_series(self.output)
            if series and condition(series[number]):
                return series[number]
            assert not over, f"The run has ended: {self._future.result()}"

        return wait_for(met)

    def result(self):
        return self._future.result(PATIENCE_S)


@contextmanager
def following(job, client, until="reduce"):
    """The live run of this job, in a thread."""
    output = cssi_dask.load_job(job).output
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(cssi_dask.run, job, live=True, until=until, client=client)
        try:
            wait_for(lambda: future.done() or live_series(output))  # Before that it cannot be cancelled.
            yield Run(output, future)
        finally:
            if not future.done():
                cssi_dask.cancel(output)


@contextmanager
def writing(folder, frames, angles, seed, sources):
    """Untidy detectors that have written half their frames. The rest follow on leaving, with no error."""
    np.save(folder / "frames.npy", frames)
    np.save(folder / "angles.npy", angles)
    command = [sys.executable, detectors.__file__, folder, str(seed), *sources]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as writer:
        try:
            wait_for(lambda: (folder / "halfway").exists() or writer.poll() is not None)
            yield
            _, errors = writer.communicate("\n", PATIENCE_S)
        finally:
            writer.kill()
    assert (writer.returncode, errors) == (0, "")
