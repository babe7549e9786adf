"""How a scan ends, and what is said of the frames that did not come."""

import shutil

import numpy as np
import pytest
import tifffile

import cssi_dask
from tests.live.scans import assert_same_volume, batch_output, following, job_of, opened


def write_tiffs(folder, frames, numbers):
    folder.mkdir(exist_ok=True)
    for number in numbers:
        tifffile.imwrite(folder / f"f_{number}.tif", frames[number])


def tiff_series(folder, angles):
    return {"frames": str(folder / "*.tif"), "rotation_deg": list(angles)}


def test_broken_and_missing_files_are_named_and_the_rest_is_used(client, scan, tmp_path):
    frames, angles = scan
    write_tiffs(folder := tmp_path / "scan", frames, set(range(len(frames))) - {20})
    (folder / "f_7.tif").write_bytes((folder / "f_7.tif").read_bytes()[:5000])
    tifffile.imwrite(folder / "f_30.tif", frames[30, :10])
    with following(job := job_of(tmp_path, tiff_series(folder, angles)), client) as run:
        run.until(lambda series: any("f_7.tif" in problem for problem in series["problems"]))
        (folder / "END").touch()
        warnings = " ".join(run.result()["warnings"])
    assert "No data for frames 7, 20, 30 of 48" in warnings
    assert "f_7.tif is cut short" in warnings
    assert "f_30.tif has frames of shape (10, 73)" in warnings
    kept = np.delete(np.arange(len(frames)), [7, 20, 30])
    assert_same_volume(run.output, batch_output(tmp_path, client, frames[kept], angles[kept]))

    # A batch run would refuse these files, and takes the live run's stores as they are.
    written = (run.output / "reduced/0.zarr/zarr.json").stat().st_mtime_ns
    assert " ".join(cssi_dask.run(job, until="reduce", client=client)["warnings"]) == warnings
    assert (run.output / "reduced/0.zarr/zarr.json").stat().st_mtime_ns == written


def test_an_idle_scan_goes_on_without_a_series_that_never_began(client, scan, tmp_path):
    frames, angles = scan
    write_tiffs(tmp_path / "second", frames, range(40))
    series = (tiff_series(tmp_path / name, angles) for name in ("first", "second"))
    summary = cssi_dask.run(job_of(tmp_path, *series, idle_s=1), live=True, until="reduce", client=client)
    first, second = summary["live"]["series"]
    assert (first["state"], second["ended"]) == ("absent", "after 1 s with no new frame")
    warnings = " ".join(summary["warnings"])
    assert "No data for frames 40-47 of 48" in warnings
    assert "series[0]: fewer than two usable frames" in warnings
    assert opened(tmp_path / "out/reduced/0.zarr").attrs["frames"] == 40


def test_a_scan_with_no_frames_is_refused_when_the_user_ends_it(client, scan, tmp_path):
    with following(job_of(tmp_path, tiff_series(tmp_path / "typo", scan[1])), client) as run:
        run.until(lambda series: series["state"] == "waiting")
        cssi_dask.finish_scan(run.output)
        with pytest.raises(cssi_dask.InputError, match=r"fewer than two usable frames came in .*typo"):
            run.result()
    with pytest.raises(cssi_dask.InputError, match="No scan is being followed"):
        cssi_dask.finish_scan(run.output)


def test_a_frame_taken_again_replaces_the_first_even_after_it_was_summed(client, scan, batch, tmp_path):
    frames, angles = scan
    write_tiffs(folder := tmp_path / "scan", frames // 2, [5])
    write_tiffs(folder, frames, set(range(40)) - {5})
    with following(job_of(tmp_path, tiff_series(folder, angles)), client) as run:
        run.until(lambda series: series["reduced"] == 40)
        write_tiffs(folder, frames, [5, *range(40, 48)])
        assert run.result()["live"]["series"][0]["ended"] == "at its 48 frames"
    assert_same_volume(run.output, batch)


def test_incident_angles_in_turn_with_a_monitor_and_binning(client, scan, tmp_path):
    frames, angles = scan
    monitors = np.random.default_rng(0).uniform(1, 2, (2, len(frames)))
    series = [
        tiff_series(tmp_path / str(number), angles)
        | {"incident_angle_deg": angle, "monitor": monitor.tolist()}
        for number, (angle, monitor) in enumerate(zip((0.26, 0.2), monitors, strict=True))
    ]
    job = job_of(tmp_path, *series)
    job["detector"] |= {"pixel_size_um": 350, "shape": [96, 146], "center_px": [-0.5, 72.5], "bin": 2}
    frames = frames.repeat(2, axis=1).repeat(2, axis=2)
    frames[3, 40, 50] = frames[9, 10:12, 20:22] = -1
    with following(job, client) as run:
        write_tiffs(tmp_path / "0", frames, range(len(frames)))
        run.until(lambda series: series["state"] == "done")
        write_tiffs(tmp_path / "1", frames, range(len(frames)))
        run.result()
    cssi_dask.run(job, output=tmp_path / "batch", until="reduce", client=client)
    for number in (0, 1):
        assert opened(run.output / f"series/{number}.zarr").frames.shape == scan[0].shape
        assert_same_volume(run.output, tmp_path / "batch", number, number)


def test_series_share_a_scale_whichever_is_measured_first(client, scan, tmp_path):
    frames, angles = scan
    series = [tiff_series(tmp_path / str(seconds), angles) | {"exposure_s": seconds} for seconds in (1, 4)]
    with following(job_of(tmp_path, *series), client) as run:
        write_tiffs(tmp_path / "4", 4 * frames, range(len(frames)))
        run.until(lambda series: series["state"] == "done", number=1)
        write_tiffs(tmp_path / "1", frames, range(len(frames)))
        run.result()
    first, second = (float(opened(run.output / f"reduced/{n}.zarr").intensity.sum()) for n in (0, 1))
    assert second == pytest.approx(first, rel=1e-6)


def test_a_jobs_own_store_is_never_followed(batch, tmp_path):
    store = shutil.copytree(batch, tmp_path / "out") / "series/0.zarr"
    with pytest.raises(cssi_dask.InputError, match="which this job would replace"):
        cssi_dask.run(job_of(tmp_path, {"frames": str(store)}, idle_s=1), live=True)
    assert store.exists()


def test_a_dry_run_needs_no_frame(tmp_path):
    job = job_of(tmp_path, tiff_series(tmp_path, [0, 1])) | {"cluster": {"kind": "slurm"}}
    assert "#SBATCH" in cssi_dask.batch_scripts(job, live=True)["worker"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"live": {"frames": [10, 10]}}, "live.frames lists 2 values for 1 series"),
        ({"live": {"end_marker": "../END"}}, "live.end_marker"),
        ({"live": {"idle": 5}}, "idle_s"),
        ({"reconstruction": {"start": {"support": "absent.npy", "voxel_nm": 4}}}, "absent.npy"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tables, message, tmp_path):
    with pytest.raises(cssi_dask.InputError, match=message):
        cssi_dask.run(job_of(tmp_path, tiff_series(tmp_path, [0, 1])) | tables, live=True)
    assert not (tmp_path / "out").exists()
