"""Stale frames, hot pixels and zingers are named in the pixels and frames of the files."""

import pytest

import cssi_dask
from tests.experiment.table import small_scans as small
from tests.formats.sample_files import counts


@pytest.mark.parametrize(("ending", "bins", "hot"), [("tif", 1, "[13, 9]"), ("h5", 2, "[12, 9]")])
def test_each_is_named(client, tmp_path, ending, bins, hot):
    frames = counts(12, (24, 30))
    frames[:, 13, 9] += 5000
    frames[5, 6, 21] += 5000
    frames[9] = frames[8]
    detector = {"pixel_size_um": 750, "crop": {"rows": [2, 24], "columns": [1, 29]}, "bin": bins}
    job = small.job_of(small.files(tmp_path, ending, pixels=frames), detector, skip_frames=[0])
    warnings = "\n".join(
        cssi_dask.run(job, output=tmp_path / "out", until="import", client=client)["warnings"]
    )
    assert "(frame 9 of frame 8)" in warnings
    assert f"[row, column] {hot}. Calibration leaves them out" in warnings
    assert "[row, column] [6, 21] in frame 5. Calibration leaves them out" in warnings
