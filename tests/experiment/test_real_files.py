"""Jobs on the files that beamlines write give what a clean array gives."""

import contextlib

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr

import cssi_dask
from cssi_dask import InputError, load_job
from cssi_dask.experiment.job_findings import findings
from cssi_dask.experiment.preparation import prepare
from cssi_dask.storage.series_store import SeriesStore
from tests.formats import sample_files
from tests.formats.logs.spellings import SPELLINGS
from tests.formats.sample_files import WRITERS, put
from tests.jobs import measured_job, write_job

ANGLES = 3.0 * np.arange(70)


def job_for(spec, series=(), **tables):
    job = measured_job(spec, **tables)
    job["series"][0] = job["series"][0] | {"rotation_deg": {"start": 0, "step": 3}} | dict(series)
    return job


@pytest.fixture
def imported(client, tmp_path):
    """Run the import, and give the store and the warnings that concern the files."""

    def run(spec, series=(), **tables):
        job = job_for(spec, series, **tables)
        summary = cssi_dask.run(job, output=tmp_path / "out", until="import", client=client)
        warnings = [w for w in summary["warnings"] if str(tmp_path) in w or "frame" in w or "Binning" in w]
        return SeriesStore(tmp_path / "out/series/0.zarr"), warnings

    return run


def reduced(output):
    return xr.open_zarr(output / "reduced/0.zarr", consolidated=False, chunks=None).intensity.values


def test_every_format_and_spelling_gives_the_same_volume(client, tiny_frames, tmp_path):
    """Stores with the same frames and angles share a fingerprint, which is all that the reduction reads."""
    cases = zip([*WRITERS, *WRITERS], SPELLINGS, strict=False)
    assert len(SPELLINGS) >= len(WRITERS)
    frames, angles = tiny_frames[::5], ANGLES[::5]
    clean = job_for(sample_files.npy(tmp_path, frames), {"rotation_deg": angles.tolist()})
    cssi_dask.run(clean, output=tmp_path / "clean", until="reduce", client=client)
    expected = SeriesStore(tmp_path / "clean/series/0.zarr")
    for number, (writer, spelling) in enumerate(cases):
        (folder := tmp_path / str(number)).mkdir()
        spec = WRITERS[writer](folder, frames)
        log = {key: value for key, value in SPELLINGS[spelling](folder, angles).items() if value is not None}
        job = write_job(folder / "job.toml", job_for(spec, {"rotation_deg": log}))
        job.write_text(job.read_text(), encoding="utf-8-sig", newline="\r\n")
        exact = spelling not in ("row of units", "hdf5 in radians")
        until = "import" if exact and number != 10 else "reduce"
        cssi_dask.run(job, until=until, client=client)
        store = SeriesStore(folder / "out/series/0.zarr")
        assert store.array("frames").dtype == np.int32
        assert not exact or store.attributes["contents"] == expected.attributes["contents"], (
            writer,
            spelling,
        )
        if until == "reduce":
            volume = reduced(tmp_path / "clean")
            np.testing.assert_allclose(reduced(folder / "out"), volume, atol=1e-5 * volume.max())


def test_dark_background_flat_exposure_and_monitor_are_undone(imported, tiny_frames, tmp_path):
    random, shape = np.random.default_rng(0), tiny_frames.shape[1:]
    exposure, current = random.uniform(1, 3, 70), random.uniform(80, 120, 70)
    dark, background, flat = (
        random.uniform(5, 9, shape),
        random.uniform(0, 500, shape),
        random.uniform(1, 2, shape),
    )
    flat[7, 7] = 0

    def seen(scattered, seconds, rate):
        return (scattered + background) * flat * seconds * rate + dark * seconds

    np.save(tmp_path / "dark.npy", [10 * dark - 1, 10 * dark + 1])
    np.save(tmp_path / "bare.npy", seen(0, 5, 90))
    np.save(tmp_path / "flat.npy", np.divide(1, flat, out=np.zeros(shape), where=flat > 0))
    spec = sample_files.npy(tmp_path, np.array([*map(seen, tiny_frames, exposure, current)]))
    series = {
        "exposure_s": exposure.tolist(),
        "monitor": current.tolist(),
        "monitor_reads": "rate",
        "background": {"frames": f"{tmp_path}/bare.npy", "exposure_s": 5, "monitor": 90},
    }
    detector = {
        "dark": {"frames": f"{tmp_path}/dark.npy", "exposure_s": 10},
        "flat_field": {"file": f"{tmp_path}/flat.npy", "operation": "multiply"},
    }
    store, warnings = imported(spec, series, detector=detector)

    usable = store.header.usable
    assert np.argwhere(~usable).tolist() == [[7, 7]]
    scale = exposure[0] * current[0] * np.median(flat[usable])
    np.testing.assert_allclose(
        store.frames(slice(0, 70))[:, usable] / scale, tiny_frames[:, usable], atol=1e-6
    )
    assert not warnings
    with pytest.raises(InputError, match="monitor_reads"):
        prepare(load_job(job_for(spec, {"exposure_s": exposure.tolist(), "monitor": current.tolist()})))


def test_values_that_went_negative_by_subtraction_are_data(imported, tiny_frames, tmp_path):
    frames = tiny_frames // 100 + np.random.default_rng(0).poisson(9, tiny_frames.shape).astype("i4")
    np.save(tmp_path / "dark.npy", np.full(frames.shape[1:], 9))
    ours, _ = imported(sample_files.npy(tmp_path, frames), detector={"dark": f"{tmp_path}/dark.npy"})
    assert (frames < 9).mean() > 0.1
    np.testing.assert_array_equal(ours.frames(slice(0, 70)), frames - 9)
    np.testing.assert_array_equal(ours.read("frames"), frames)

    theirs, warnings = imported(sample_files.npy(tmp_path, frames - 9))
    np.testing.assert_array_equal(theirs.frames(slice(0, 70)), frames - 9)
    assert "taken as data" in warnings[0]
    told, warnings = imported(f"{tmp_path}/frames.npy", detector={"negative_values": "flags"})
    np.testing.assert_array_equal(np.isnan(told.frames(slice(0, 70))), frames < 9)


@pytest.mark.parametrize(("dtype", "filler"), [("int32", 0), ("float32", -1), ("float64", 2**32 - 1)])
def test_gaps_that_carry_no_flag_are_masked(tiny_frames, tmp_path, dtype, filler):
    frames = tiny_frames.astype(dtype)
    frames[:, 20:23] = frames[:, :, 50] = filler
    series = prepare(load_job(job_for(sample_files.npy(tmp_path, frames)))).series[0]
    expected = np.ones(frames.shape[1:], bool)
    expected[20:23] = expected[:, 50] = False
    np.testing.assert_array_equal(series.header.usable, expected)
    assert "masked" in series.warnings[0]


@pytest.mark.parametrize("dtype", ["int32", "float32"])
@pytest.mark.parametrize("background", [0, 9])
def test_dead_pixels_stay_masked_after_a_conversion_or_a_subtraction(
    tiny_frames, tmp_path, dtype, background
):
    noise = np.random.default_rng(0).poisson(background, tiny_frames[:3].shape) - background
    frames = (tiny_frames[:3] // 10 + noise).astype(dtype)
    frames[:, 12, 36], frames[:, 40, 5] = -2, 65535
    series = prepare(load_job(job_for(sample_files.npy(tmp_path, frames)))).series[0]
    assert np.argwhere(np.isnan(series.read(2)) | ~series.header.usable).tolist() == [[12, 36], [40, 5]]


def test_a_mask_that_is_the_wrong_way_round(tiny_frames, tmp_path):
    np.save(tmp_path / "mask.npy", np.arange(73) % 10 == np.zeros((48, 1)))
    spec = sample_files.npy(tmp_path, tiny_frames[:3])
    for bad, doubted in (("nonzero", False), ("zero", True)):
        job = job_for(spec, detector={"mask": {"file": f"{tmp_path}/mask.npy", "bad": bad}})
        assert any("hides 89%" in each for each in prepare(load_job(job)).series[0].warnings) == doubted


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "u4", "f2", "f8"])
def test_degenerate_frames_give_a_result_or_our_own_error(tmp_path, dtype):
    fillers = [0, np.nan, -1] if "f" in dtype else [0, np.array(-1).astype(dtype)]
    for filler in fillers:
        for where in (np.s_[:], np.s_[:2], np.s_[..., 1:]):
            frames = sample_files.counts(3, (48, 73), dtype)
            frames[where] = filler
            spec = sample_files.npy(tmp_path, frames)
            with contextlib.suppress(InputError):
                assert prepare(load_job(job_for(spec, detector={"dark": spec}))).series[0].read(2).ndim == 2


def test_crop_bin_masks_and_saturation(imported, tmp_path):
    frames = np.random.default_rng(0).poisson(50, (4, 48, 73)).astype("uint16")
    frames[1, 6, 5], frames[2, 6, 5:7] = 65535, 5000
    detector = {
        "crop": {"rows": [2, 47], "columns": [5, 70]},
        "bin": [4, 3],
        "mask_rectangles": [{"rows": [10, 11], "columns": [8, 9]}, {"columns": [20, 21]}],
        "saturation_counts": 5000,
    }
    store, warnings = imported(sample_files.npy(tmp_path, frames), detector=detector)

    values = np.where(frames < 5000, frames, np.nan)
    values[:, 10, 8] = values[:, :, 20] = np.nan
    blocks = values[:, 2:46, 5:68].reshape(4, 11, 4, 21, 3)
    np.testing.assert_array_equal(store.read("frames"), np.nansum(blocks, axis=(2, 4)))
    assert store.read("frames").dtype == np.int64
    enough = np.isnan(blocks).sum(axis=(2, 4)) <= 1
    expected = np.where(enough, 12 * np.nanmean(blocks, axis=(2, 4)), np.nan)
    np.testing.assert_allclose(store.frames(slice(0, 4)), expected)
    assert np.argwhere(~enough[:, 1, 0]).tolist() == [[2]]
    np.testing.assert_allclose(store.header.detector.position_mm(0, 0), [0.7 * (6 - 36), 2000, 0.7 * 4])
    assert any("contrast" in warning for warning in warnings)


def test_a_job_crops_to_the_horizon_and_to_its_resolution(tiny_frames, tmp_path):
    spec = sample_files.npy(tmp_path, np.pad(tiny_frames, ((0, 0), (10, 0), (0, 0)), constant_values=7))
    whole = prepare(load_job(job_for(spec, detector={"shape": None, "center_px": [9.5, 36]})))
    assert whole.series[0].header.region.window == (slice(10, 58), slice(0, 73))

    tables = {"detector": {"shape": None, "center_px": [9.5, 36]}, "specimen": {"resolution_nm": [12.5, 6]}}
    coarse = prepare(load_job(job_for(spec, **tables)))
    assert coarse.series[0].header.region.window == (slice(10, 38), slice(17, 56))  # 485.7 pixels to 1/nm
    assert (coarse.grid.voxel_nm, coarse.grid.layer_nm) == (12.5, 5.0)


def test_left_out_blank_dim_and_repeated_frames(imported, tiny_frames, tmp_path):
    frames, angles = tiny_frames.copy(), ANGLES.copy()
    frames[20] = 0
    frames[40:43] //= 2
    frames[51], angles[51] = frames[50], angles[50]
    series = {"skip_frames": [0, "5-7"], "rotation_deg": angles.tolist()}
    store, warnings = imported(sample_files.npy(tmp_path, frames), series)

    kept = [1, 2, 3, 4, *range(8, 51), *range(52, 70)]
    np.testing.assert_array_equal(store.header.rotation_deg, angles[kept])
    assert np.isnan(store.frames(slice(0, 65))).all(axis=(1, 2)).tolist() == [n == 20 for n in kept]
    assert "frame 51 are those of an earlier frame: counted once" in warnings[0]
    assert "No counts at all in frame 20:" in warnings[1]
    assert "Far fewer counts in frames 40-42 " in warnings[2]


@pytest.mark.parametrize("beamstop", [[], [{"columns": [32, 41]}]])
def test_a_sound_series_draws_no_warning(imported, tiny_frames, tmp_path, beamstop):
    warnings = imported(sample_files.npy(tmp_path, tiny_frames), detector={"mask_rectangles": beamstop})[1]
    assert not [warning for warning in warnings if "counts" in warning]


@pytest.mark.parametrize("told", [{"missing_frames": "skip"}, {"skip_frames": ["24-47"]}])
def test_going_on_without_a_data_file(imported, tiny_frames, tmp_path, told):
    spec = sample_files.eiger_links(tmp_path, tiny_frames)
    (tmp_path / "scan_data_000002.h5").unlink()
    with pytest.raises(InputError, match=r"frames 24-47 of 70.*scan_data_000002\.h5"):
        imported(spec)
    store, _ = imported(spec, told)
    kept = np.r_[:24, 48:70]
    np.testing.assert_array_equal(store.read("frames"), tiny_frames[kept])
    np.testing.assert_array_equal(store.header.rotation_deg, ANGLES[kept])


def test_one_frame_can_be_imported_but_not_reduced(imported, client, tiny_frames, tmp_path):
    store, warnings = imported(spec := sample_files.npy(tmp_path, tiny_frames[0]))
    np.testing.assert_array_equal(store.read("frames"), tiny_frames[:1])
    assert "needs the specimen to turn" in warnings[0]
    with pytest.raises(InputError, match="has one frame"):
        cssi_dask.run(job_for(spec), output=tmp_path / "out", client=client)


def test_a_lost_file_never_shifts_a_range_of_angles(tiny_frames, tmp_path):
    spec = sample_files.tiff_series(tmp_path, tiny_frames[:6])
    (tmp_path / "f3.tif").unlink()
    with pytest.raises(InputError, match="file names jump from 2 to 4"):
        prepare(load_job(job_for(spec)))
    header = prepare(load_job(job_for(spec, {"missing_frames": "skip"}))).series[0].header
    assert header.rotation_deg.tolist() == [0, 3, 9, 12, 15]


def test_a_changed_data_file_or_log_is_imported_again(imported, tiny_frames, tmp_path):
    spec, log = sample_files.eiger_links(tmp_path, tiny_frames[:6]), tmp_path / "log.csv"
    series = {"monitor": {"file": str(log), "column": "i0"}}
    log.write_text("i0\n" + "5\n" * 6)
    imported(spec, series)
    with h5py.File(tmp_path / "scan_data_000003.h5", "r+") as file:
        file["entry/data/data"][1] = 3 * tiny_frames[5]
    np.testing.assert_array_equal(imported(spec, series)[0].frames(slice(5, 6))[0], 3 * tiny_frames[5])
    log.write_text("i0\n" + "5\n" * 5 + "15\n")
    np.testing.assert_allclose(imported(spec, series)[0].frames(slice(5, 6))[0], tiny_frames[5])


def test_geometry_from_metadata_or_a_calibration(tiny_frames, tmp_path):
    spec = sample_files.area_detector(tmp_path, tiny_frames[:3])
    typed = prepare(load_job(job_for(spec))).series[0].header
    keys = dict.fromkeys(("distance_mm", "pixel_size_um", "center_px"), "metadata")
    job = load_job(job_for(spec, detector=keys, beam={"wavelength_nm": "metadata"}))
    with pytest.raises(InputError, match=r"beam\.wavelength_nm cannot be taken from the metadata"):
        prepare(job)
    with h5py.File(spec, "r+") as file:
        put(file, "entry/instrument/monochromator/wavelength", 1.7, "angstrom")
        put(file, "entry/instrument/detector/x_pixel_size", 0.7, "mm")
        put(file, "entry/instrument/detector/beam_center_x", 25.2, "mm")
        put(file, "entry/instrument/detector/beam_center_y", -0.5, "pixel")
        put(file, "entry/instrument/detector/distance", 2, "cubit")
    with pytest.raises(InputError, match=r"detector\.distance_mm cannot be taken.*'cubit'.*Set it"):
        prepare(job)
    with h5py.File(spec, "r+") as file:
        file["entry/instrument/detector/distance"].attrs["units"] = "m"
    read = prepare(job)
    assert (read.series[0].header.detector, read.series[0].header.incidence) == (
        typed.detector,
        typed.incidence,
    )
    assert "metadata" not in read.job.to_toml().replace(str(tmp_path), "")
    first = findings(prepare(load_job(job_for(spec, detector={"distance_mm": 2200}))))[0]
    assert first.level == "warning"
    assert "says 2000" in first.text

    (tmp_path / "a.poni").write_text(
        "PixelSize1: 7e-4\nPixelSize2: 7e-4\nDistance: 2\nPoni1: 0\nPoni2: 0.02555\nRot1: 0\nRot2: 0\nRot3: 0"
    )
    detector = dict.fromkeys(keys) | {"poni": f"{tmp_path}/a.poni"}
    calibrated = prepare(load_job(job_for(spec, detector=detector))).series[0].header.detector
    np.testing.assert_allclose(calibrated.q(typed.incidence), typed.detector.q(typed.incidence), atol=1e-12)


@pytest.mark.parametrize(
    ("series", "detector", "message"),
    [
        ({}, {"mask": {"file": "small.tif", "bad": "zero"}}, r"mask .*\(8, 9\).*\(48, 73\)"),
        ({}, {"dark": "small.tif"}, r"dark .*\(8, 9\).*\(48, 73\)"),
        (
            {},
            {"flat_field": {"file": "small.tif", "operation": "divide"}},
            r"flat field .*\(8, 9\).*\(48, 73\)",
        ),
        ({}, {"mask_rectangles": [{"rows": [60, 70]}]}, r"mask_rectangles\[0\].*outside"),
        ({}, {"bin": 40}, "detector.bin"),
        ({}, {"dark": "scan\frames.h5"}, "with / in place of"),
        (
            {"incident_angle_deg": "0.26"},
            {},
            r"toml: series\[0\].* a number or 'metadata'.*Remove the quotes",
        ),
        ({}, {"bin": "2"}, "'auto' or a whole number.*Remove the quotes"),
        ({"rotation_deg": [5, 5, 5]}, {}, "one angle only"),
        ({"skip_frames": [3]}, {}, "from 0 to 2"),
        ({"skip_frames": ["2-1"]}, {}, "skip_frames"),
        ({"monitor": [1, 0, 1]}, {}, "no positive value for frame 1"),
        ({"monitor": [1, 1]}, {}, "2 values for the 3 frames"),
        ({"monitor": [1, 1, 1], "background": "small.tif"}, {}, "what the monitor read"),
        ({"rotation_deg": {"file": "log.csv", "colum": "phi"}}, {}, "Did you mean column"),
        ({"rotation_deg": {"file": "log.csv", "column": "phi"}}, {}, r"log\.csv does not exist"),
    ],
)
def test_refusals(tiny_frames, tmp_path, series, detector, message):
    tifffile.imwrite(tmp_path / "small.tif", sample_files.counts(1)[0])
    job = job_for(sample_files.npy(tmp_path, tiny_frames[:3]), series, detector=detector)
    with pytest.raises(InputError, match=message):
        prepare(load_job(write_job(tmp_path / "job.toml", job)))
