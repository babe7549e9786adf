"""A detector that outruns the workers. Rates and times are for benchmarks/live.py to measure."""

import tracemalloc

import numpy as np

from tests.live.scans import following, job_of, opened

PER_FILE = 250


def test_memory_is_flat_over_4000_frames_that_outrun_the_workers(client, tiny_frames, tmp_path):
    frames = np.resize(tiny_frames[:, :24, 24:49].astype(float), (PER_FILE, 24, 25))
    job = job_of(tmp_path, {"frames": str(tmp_path / "*.npy"), "rotation_deg": {"start": 0, "step": 3}})
    job["detector"] |= {"shape": [24, 25], "center_px": [-0.5, 12]}

    def play(files):
        for number in files:
            np.save(tmp_path / f"part_{number}.npy", frames)
        run.until(lambda series: series["reduced"] == (files[-1] + 1) * PER_FILE)

    def peak_bytes(files):
        client.run(tracemalloc.start)  # It slows the workers, so not every frame is traced.
        try:
            play(files)
            return max(peak for _, peak in client.run(tracemalloc.get_traced_memory).values())
        finally:
            client.run(tracemalloc.stop)

    with following(job, client) as run:
        play([0, 1])
        early = peak_bytes(range(2, 5))  # Enough for the largest sum that one task makes.
        play(range(5, 10))
        late = peak_bytes(range(10, 16))
        (tmp_path / "END").touch()
        run.result()
    assert late - early < 1.5 * frames.nbytes  # To hold the backlog would take three times `frames` more.
    assert opened(run.output / "reduced/0.zarr").attrs["frames"] == 4000
