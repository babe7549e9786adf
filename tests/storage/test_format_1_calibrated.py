"""A calibrated output folder that version 0.2 wrote still opens, resumes and reports."""

import shutil

import numpy as np
import pytest
import xarray as xr

import cssi_dask
from cssi_dask.analysis.alignment import relative_error
from tests.first_principles import score
from tests.format_sample import SAMPLES
from tests.jobs import BOXES

SAMPLE = SAMPLES / "format-1-calibrated"
STORES = ("series/0.zarr", "calibration.zarr", "reduced/0.zarr", "seeds/0.zarr", "seeds/1.zarr")
SPECIMEN = np.array([[box["x_nm"], box["y_nm"], box["z_nm"]] for box in BOXES], float)


def test_it_holds_the_specimen_and_a_model_that_explains_its_frames():
    stores = [xr.open_zarr(SAMPLE / name, consolidated=False).load() for name in (*STORES, "result.zarr")]
    assert {store.attrs["format_version"] for store in stores} == {1}
    assert (stores[1]["hot_pixels_0"].sum(), stores[1]["flux_0"].size) == (1, 40)
    assert score(SAMPLE, SPECIMEN, q_max=0.035, qz_max=0.08) < 0.03
    output = cssi_dask.open_output(SAMPLE)
    assert output.summary["calibration"][0]["roll_deg"]["fitted"] == pytest.approx(0.7963, abs=1e-4)
    compared = output.compare_frames([0, 17]).fillna(0)
    known = compared.measured.values > 0
    assert relative_error(compared.fitted.values[known], compared.measured.values[known]) < 0.03


def test_it_takes_another_seed_with_the_calibration_that_it_has_and_is_reported_on(client, tmp_path):
    copy = shutil.copytree(SAMPLE, tmp_path / "a copy")
    job = copy / "job.toml"
    job.write_text(job.read_text().replace("seeds = 2", "seeds = 3"))
    written = [(copy / name / "zarr.json").stat().st_mtime_ns for name in STORES]
    summary = cssi_dask.run(job, client=client)
    assert [(copy / name / "zarr.json").stat().st_mtime_ns for name in STORES] == written
    assert (len(summary["seeds"]), summary["density_from"]) == (3, "joint fit")
    assert summary["verdict"]["trustworthy"]
    assert summary["truth_error"] == pytest.approx(0.016, abs=0.002)
    assert "at 0.2662°" in (copy / "report.html").read_text(encoding="utf-8")
