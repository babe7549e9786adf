"""Whole jobs on continuous shapes, with default settings: sound ones, and ones spoilt on purpose."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from study import SILICON, WAVELENGTH_NM, Result, Study, incidence

import cssi_dask
from cssi_dask.analysis.truth import compare_with_truth
from cssi_dask.arrays import Array
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.grid import Grid
from cssi_dask.simulation.frames import Camera, count_photons
from cssi_dask.simulation.random_specimens import random_specimen
from cssi_dask.simulation.shapes import Box, Group, Specimen
from cssi_dask.storage.reduced_store import ReducedStore
from cssi_dask.storage.zarr_store import Store

BORNAGAIN_SERIES = Path(__file__).resolve().parents[2] / "tests" / "data" / "series_a.npz"
ANGLE_DEG, DIAMETER_NM, HEIGHT_NM, PHOTONS = 0.26, 200, 50, 5000
HIDDEN_QX = 1.2 / DIAMETER_NM
ROTATION_DEG = 1.8 * np.arange(120)
MOUNT = {"distance_mm": 2000, "up": "+row", "right": "+column"}
GEOMETRY = MOUNT | {"pixel_size_um": (300, 300), "center_px": (-0.5, 85)}
DETECTOR = Detector.facing(shape=(144, 171), **GEOMETRY)


def of_verdict(verdict: Mapping[str, Any]) -> dict[str, Any]:
    kept = ("trustworthy", "headline", "unexplained", "twin_margin")
    return {"agreeing": verdict["agreeing_seeds"]} | {key: verdict[key] for key in kept}


def behind_beamstop(study: Study, seed: int) -> Result:
    """An upright strip hides |q_x| < 1.2 / diameter, and three gaps between modules cross the frames."""
    specimen = random_specimen(seed, DIAMETER_NM, HEIGHT_NM)
    hidden = np.abs(DETECTOR.q(incidence(ANGLE_DEG))[0]) < HIDDEN_QX
    hidden[60:66] = hidden[:, 30:33] = hidden[:, 130:134] = True
    return _run(study, f"beamstop{seed}", specimen, np.where(hidden, -1, _counts(specimen)))


def shuffled(study: Study) -> Result:
    specimen = random_specimen(106, DIAMETER_NM, HEIGHT_NM)
    return _run(study, "shuffled", specimen, np.random.default_rng(0).permutation(_counts(specimen)))


def too_large(study: Study) -> Result:
    specimen = random_specimen(107, DIAMETER_NM, HEIGHT_NM)
    return _run(study, "too-large", specimen, _counts(specimen), bounds=0.5)


def bornagain_series(study: Study) -> Result:
    with np.load(BORNAGAIN_SERIES) as file:
        meta, frames = json.loads(str(file["meta"])), file["intensity"][0]
    boxes = Group([Box(*map(tuple, ends)) for ends in meta["boxes_nm"]])
    geometry = MOUNT | {"pixel_size_um": (1100, 400), "center_px": (-0.5, 64)}
    return _run(study, "bornagain", boxes, frames, geometry, np.array(meta["phi_deg"]))


def _counts(specimen: Specimen) -> Array:
    frames = Camera(specimen, incidence(ANGLE_DEG), DETECTOR).frames(ROTATION_DEG)
    return count_photons(frames * PHOTONS / frames.mean(), np.random.SeedSequence(0))


def _run(
    study: Study,
    name: str,
    specimen: Specimen,
    frames: Array,
    geometry: Mapping[str, Any] = GEOMETRY,
    rotation_deg: Array = ROTATION_DEG,
    bounds: float = 1,
) -> Result:
    def compute() -> dict[str, Array | float]:
        folder = (study.folder / "jobs" / name).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "frames.npy", frames)
        series = {
            "incident_angle_deg": ANGLE_DEG,
            "frames": str(folder / "frames.npy"),
            "rotation_deg": rotation_deg.tolist(),
            "rotation_sense": "clockwise",
        }
        job = {
            "beam": {"wavelength_nm": WAVELENGTH_NM},
            "substrate": {"delta": SILICON.delta, "beta": SILICON.beta},
            "specimen": {"diameter_nm": bounds * DIAMETER_NM, "height_nm": bounds * HEIGHT_NM},
            "detector": {**geometry, "center_on": "horizon"},
            "series": [series],
            "reconstruction": {"seeds": 2 if study.quick else 8, "finalists": "all"},
        }
        summary = cssi_dask.run(job, output=folder / "out", until="reconstruct")
        result, volume = (
            Store(folder / "out/result.zarr"),
            ReducedStore(folder / "out/reduced/0.zarr").volume(),
        )
        error = compare_with_truth(
            result.read("density"), Grid(**result.attributes["grid"]), specimen, [volume]
        )
        return {"in_band": error.error, **of_verdict(summary["verdict"])}

    return study.result(f"default-{name}", compute)
