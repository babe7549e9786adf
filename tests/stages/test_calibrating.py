"""Self-calibration within whole jobs, on frames worked out with none of the product's code."""

import json
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cssi_dask
from cssi_dask.calibration import strips
from cssi_dask.calibration.fit import joint_fit
from cssi_dask.errors import InputError
from cssi_dask.stages import calibrating, fit_tasks
from cssi_dask.stages.order import as_it_runs
from cssi_dask.stages.selecting import result_is_stale
from cssi_dask.storage.zarr_store import Store
from tests.first_principles import frames_of, score
from tests.jobs import BOXES, least_job, tiny_job

SPECIMEN = np.array([[box["x_nm"], box["y_nm"], box["z_nm"]] for box in BOXES], float)
TRUE = {"incident_angle_deg": 0.254, "center_px": [37.8, 59.4], "roll_deg": 0.6}
TURNS_DEG = np.arange(0, 360, 7.5)
SAMPLE = Path(__file__).parents[1] / "data" / "format-1"


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The detector lies on its side, with columns counting down and rows counting to the left."""
    row, column = np.indices((75, 56))
    beam = np.stack(
        [TRUE["center_px"][0] - row, 0 * row + 2000 / 0.7, TRUE["center_px"][1] - column], axis=-1
    )
    stage = Rotation.from_euler("xy", [-TRUE["incident_angle_deg"], -TRUE["roll_deg"]], degrees=True)
    incident = stage.apply([0, 1, 0])
    stage = Rotation.from_euler("z", np.arctan2(*incident[:2])) * stage  # `frames_of` has the beam along y.
    rays = beam @ stage.as_matrix().T
    optics = {"wavelength_nm": 0.17, "delta": 9.25111908e-6, "beta": 2.54238785e-7}
    frames = frames_of(SPECIMEN, rays, -TURNS_DEG, incident_deg=np.degrees(np.arcsin(-incident[2])), **optics)
    frames *= 3000 / frames.mean()
    frames += 40 * np.exp(-np.abs(row - 38) / 25 + (column - 50) / 40)
    frames[17] *= 0.3
    frames[:, 9, 11] += 20000
    frames[[4, 30], [60, 15], [20, 33]] += 30000
    folder = tmp_path_factory.mktemp("misaligned")
    np.save(folder / "frames.npy", np.random.default_rng(0).poisson(frames).astype("u4"))
    detector = {
        "shape": None,
        "center_px": [37, 59],
        "center_on": "direct_beam",
        "up": "-column",
        "right": "-row",
    }
    series = {"incident_angle_deg": 0.26, "frames": str(folder / "frames.npy"), "rotation_sense": "clockwise"}
    return tiny_job(
        simulation=None, detector=detector, series=[series | {"rotation_deg": TURNS_DEG.tolist()}]
    )


@pytest.fixture(scope="module")
def calibrated(client, job, tmp_path_factory):
    output = tmp_path_factory.mktemp("calibrated") / "out"
    cssi_dask.run(job, output=output, client=client, until="reconstruct")
    return output


def stamps(output, *names):
    return [(output / name / "zarr.json").stat().st_mtime_ns for name in names]


def test_a_misaligned_stage_with_stray_light_gives_the_specimen_and_its_faults(calibrated):
    summary = json.loads((calibrated / "summary.json").read_text())
    assert score(calibrated, SPECIMEN, q_max=0.07, qz_max=0.1) < 0.03
    assert summary["verdict"]["trustworthy"]
    (found,) = summary["calibration"]
    assert [found[name]["stated"] for name in TRUE] == [0.26, [37, 59], 0]
    for name, within in zip(TRUE, (0.002, 0.1, 0.05), strict=True):
        error = np.abs(np.subtract(found[name]["fitted"], TRUE[name]))
        assert (error < np.minimum(within, 5 * np.array(found[name]["uncertainty"]))).all(), found[name]
    assert found["wobble_deg"]["fitted"] == found["wobble_deg"]["stated"] == 0
    assert found["left_out"] == {"zingers": 2, "hot_pixels": 1, "specular_beam": 0}
    assert any("2 zingers, 1 hot pixel" in warning for warning in summary["warnings"])
    flux = Store(calibrated / "calibration.zarr").read("flux_0")
    assert flux / np.median(flux) == pytest.approx(np.where(np.arange(48) == 17, 0.3, 1), abs=0.01)


def test_the_warning_of_blind_heights_is_that_of_the_fitted_angle(client, tmp_path):
    series = least_job()["series"][0] | {"incident_angle_deg": 0.2, "rotation_deg": TURNS_DEG.tolist()}
    job = least_job(series=[series], simulation={"faults": {"incident_error_deg": 0.01}})
    job |= {"reconstruction": {"seeds": 1}, "calibration": {"fit": ["incident_angle"]}}
    summary = cssi_dask.run(job, output=tmp_path, client=client, until="reconstruct")
    (warning,) = (each for each in summary["warnings"] if "Blind heights" in each)
    ((low, high),) = summary["verdict"]["blind_heights_nm"]
    assert warning.startswith(f"As calibrated: Blind heights at {low:.1f}-{high:.1f} nm")


@pytest.mark.parametrize("forced", [False, True])
def test_a_fit_that_sticks_spoils_no_good_frames_and_is_not_trusted_on_a_coarse_grid(
    client, finished, tmp_path, monkeypatch, forced
):
    def stuck(loop, problem, calibration):
        state = replace(calibration.state, unexplained=0.05, free=frozenset({"flux"}))
        return replace(calibration, state=state, notes=calibration.notes | ended)

    ended = {"next": None, "settled": False, "held_out": None}
    monkeypatch.setattr(calibrating._Loop, "_start", stuck)
    monkeypatch.setattr(joint_fit, "called_for", lambda *_: {"flux"})
    coarse = {"calibration": {"fit": ["flux"]}, "reconstruction": {"grid_refinement": 1}}
    summary = cssi_dask.run(
        tiny_job(**coarse if forced else {}), output=tmp_path, client=client, until="reconstruct"
    )
    if forced:
        assert "its grid is too coarse for the fit" in summary["verdict"]["headline"]
    else:
        assert (summary["verdict"]["trustworthy"], summary["calibration"][0]["fitted"]) == (True, [])
        assert cssi_dask.open_output(tmp_path).density.equals(cssi_dask.open_output(finished).density)


def test_a_strip_gives_the_geometry_and_the_whole_frames_the_detail(client, job, tmp_path, monkeypatch):
    monkeypatch.setattr(strips, "WIDEST_UNSTRIPPED", 0)
    monkeypatch.setattr(strips, "_NARROWEST", 10)
    summary = cssi_dask.run(job, output=tmp_path, client=client, until="reconstruct")
    passes = Store(tmp_path / "calibration.zarr").attributes["notes"]["passes"]
    assert (passes[0]["on_strip"], passes[-1]["on_strip"]) == (True, False)
    assert summary["verdict"]["trustworthy"]
    assert score(tmp_path, SPECIMEN, q_max=0.07, qz_max=0.1) < 0.03
    for name, within in zip(TRUE, (0.002, 0.1, 0.05), strict=True):
        assert summary["calibration"][0][name]["fitted"] == pytest.approx(TRUE[name], abs=within)


def test_it_resumes_within_the_fit_and_imports_nothing_again(client, tmp_path, monkeypatch):
    """First without calibration, whose verdict must name the cause."""
    job = tomllib.loads((SAMPLE / "job.toml").read_text())
    frames = Store(SAMPLE / "series/0.zarr").read("frames")
    random = np.random.default_rng(0)
    np.save(tmp_path / "frames.npy", random.binomial(frames, random.uniform(0.2, 1, (len(frames), 1, 1))))
    del job["simulation"]
    job["series"][0]["frames"] = str(tmp_path / "frames.npy")
    job["reconstruction"]["seeds"] = 1
    undisturbed = tmp_path / "undisturbed"
    cssi_dask.run(job, output=undisturbed, client=client, until="reconstruct")
    run = {"output": (tmp_path := tmp_path / "out"), "client": client, "until": "reconstruct"}
    verdict = cssi_dask.run(job | {"calibration": {"fit": "none"}}, **run)["verdict"]
    assert "does not explain the frames" in verdict["headline"]
    assert "The likely cause is the flux of each frame" in verdict["findings"][0]
    imported, rounds = stamps(tmp_path, "series/0.zarr"), []

    def interrupt(stage, done, total):
        if stage == "calibrate":
            rounds.append(done)
            if len(rounds) == 3:
                raise KeyboardInterrupt

    job = job | {"cluster": {"checkpoint_every_s": 0}}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fit_tasks, "_FEWEST_BINS_TO_SEND", 0)  # These rounds run on the workers.
        cssi_dask.run(job, **run, progress=interrupt)
    cssi_dask.run(job, **run, progress=interrupt)
    assert rounds[3] == rounds[2] > rounds[0]
    assert stamps(tmp_path, "series/0.zarr") == imported
    assert cssi_dask.open_output(tmp_path).density.equals(cssi_dask.open_output(undisturbed).density)


def test_a_finished_calibration_is_kept_and_a_seed_can_still_be_chosen(job, calibrated, tmp_path, no_figures):
    output = shutil.copytree(calibrated, tmp_path / "out")
    stores = ("calibration.zarr", "reduced/0.zarr", "seeds/0.zarr", "result.zarr")
    before = stamps(output, *stores)
    assert cssi_dask.run(job, output=output, until="reconstruct")["density_from"] == "joint fit"
    assert stamps(output, *stores) == before
    assert cssi_dask.select(output, seed=1)["density_from"] == "seed"
    opened = cssi_dask.open_output(output)
    assert np.array_equal(opened.density, opened.seed(1)["density"])


def test_ideal_frames_are_phased_as_they_are(finished):
    summary = cssi_dask.open_output(finished).summary
    (found,) = summary["calibration"]
    assert (found["fitted"], summary["density_from"]) == ([], "seed")
    assert all(found[name]["fitted"] == found[name]["stated"] for name in (*TRUE, "wobble_deg"))
    assert 0 < found["incident_angle_deg"]["uncertainty"] < 0.002


def test_a_folder_of_release_1_is_calibrated_only_if_its_job_asks(client, tmp_path):
    output = shutil.copytree(SAMPLE, tmp_path / "out")
    job, before = output / "job.toml", stamps(output, "result.zarr")
    assert "calibration" not in cssi_dask.run(job, client=client, until="reconstruct")
    assert stamps(output, "result.zarr") == before
    job.write_text(job.read_text() + '\n[calibration]\nfit = "auto"\n')
    assert cssi_dask.run(job, client=client, until="reconstruct")["calibration"][0]["center_px"][
        "uncertainty"
    ]
    assert (output / "calibration.zarr").exists()


def test_the_default_table_leaves_a_finished_result_current_and_a_tilt_asks_for_it(finished):
    assert not result_is_stale(as_it_runs(cssi_dask.load_job(finished.parent / "job.toml")))
    old = cssi_dask.load_job(SAMPLE / "job.toml")
    assert as_it_runs(old).calibration is None
    rolled = old.series[0].model_copy(update={"roll_deg": 1.0})
    assert as_it_runs(old.model_copy(update={"series": (rolled,)})).calibrates


@pytest.mark.parametrize("fit", ["yes", ["centre"], "center", True])
def test_an_unknown_quantity_is_refused_with_the_known_ones(fit):
    with pytest.raises(InputError, match=r"calibration\.fit"):
        cssi_dask.load_job(tiny_job(calibration={"fit": fit}))
