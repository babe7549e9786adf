"""A plan from the names that a job file uses, and a job file that rehearses it."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from cssi_dask.errors import InputError
from cssi_dask.formats.export_target import replacing
from cssi_dask.job.sample import BeamTable, SubstrateTable
from cssi_dask.job.table import validate
from cssi_dask.physics.planning import Plan, Sensor, plan_experiment

_HEADING = """\
# Simulates a plan and reconstructs it: run this file with `cssi run`.
# The specimen in [simulation] is a stand-in with no symmetry. Put in shapes or voxels like your own.

"""


def plan(
    *,
    diameter_nm: float,
    height_nm: float,
    voxel_nm: float,
    wavelength_nm: float | None = None,
    energy_kev: float | None = None,
    material: str | None = None,
    density_g_cm3: float | None = None,
    delta: float | None = None,
    beta: float | None = None,
    incident_angles_deg: Sequence[float] = (),
    max_angles: int = 2,
    pixel_size_um: float | None = None,
    pixels: tuple[int, int] | None = None,
    distance_mm: float | None = None,
) -> Plan:
    """Design an experiment. The arguments are the options of `cssi plan`; `pixels` is (up, across)."""
    wavelength_nm = validate(
        BeamTable, _given(wavelength_nm=wavelength_nm, energy_kev=energy_kev), "the beam"
    ).wavelength()
    described = _given(material=material, density_g_cm3=density_g_cm3, delta=delta, beta=beta)
    if pixel_size_um is None and (pixels is not None or distance_mm is not None):
        raise InputError("pixels and distance_mm describe a detector: give its pixel_size_um too.")
    return plan_experiment(
        wavelength_nm=wavelength_nm,
        substrate=validate(SubstrateTable, described, "the substrate").substrate(wavelength_nm),
        diameter_nm=diameter_nm,
        height_nm=height_nm,
        voxel_nm=voxel_nm,
        incident_angles_deg=incident_angles_deg,
        max_angles=max_angles,
        sensor=None if pixel_size_um is None else Sensor(pixel_size_um, pixels, distance_mm),
    )


def write_rehearsal(
    planned: Plan,
    path: str | os.PathLike[str],
    *,
    photons_per_pixel: float | None = None,
    total_photons: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a job that simulates the plan, at a mean count per pixel, a total count, or without noise."""
    from cssi_dask.job.job import Job

    path = Path(path).expanduser()
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite.")
    if total_photons is not None:
        if photons_per_pixel is not None:
            raise InputError("give either photons_per_pixel or total_photons.")
        photons_per_pixel = total_photons / sum(s.frames * math.prod(s.pixels) for s in planned.series)
    incidence = planned.incidences[0]
    tables = {
        "output": f"runs/{path.stem}",
        "beam": {"wavelength_nm": incidence.wavelength_nm},
        "substrate": {"delta": incidence.substrate.delta, "beta": incidence.substrate.beta},
        "specimen": {"diameter_nm": planned.diameter_nm, "height_nm": planned.height_nm},
        "detector": {
            "distance_mm": planned.distance_mm,
            "pixel_size_um": planned.pixel_size_um,
            "center_px": planned.series[0].center_px,
            "center_on": "horizon",
            "up": "+row",
            "right": "+column",
        },
        "series": [
            {
                "incident_angle_deg": series.window.incidence.angle_deg,
                "rotation_sense": "clockwise",
                "rotation_deg": {
                    "start": 0,
                    "step": round(series.rotation_step_deg, 6),
                    "count": series.frames,
                },
                "detector": {"shape": series.pixels},
            }
            for series in planned.series
        ],
        "simulation": _given(photons_per_pixel=photons_per_pixel)
        | _stand_in(planned.diameter_nm, planned.height_nm),
    }
    validate(Job, tables, "the simulated job", folder=Path())
    with replacing(path) as draft:
        draft.write_text(_HEADING + tomli_w.dumps(tables), encoding="utf-8")
    return path


def _stand_in(diameter_nm: float, height_nm: float) -> dict[str, Any]:
    """An L of two heights beside a pillar, a little inside the bounds."""

    def across(*fractions: float) -> list[float]:
        return [float(f"{fraction * diameter_nm:.4g}") for fraction in fractions]

    def up_to(fraction: float) -> list[float]:
        return [0, float(f"{fraction * height_nm:.4g}")]

    return {
        "boxes": [
            {"x_nm": across(-0.3, 0.26), "y_nm": across(-0.3, -0.12), "z_nm": up_to(0.4)},
            {"x_nm": across(-0.3, -0.13), "y_nm": across(-0.12, 0.27), "z_nm": up_to(0.62)},
        ],
        "cylinders": [{"center_nm": across(0.17, 0.14), "diameter_nm": across(0.22)[0], "z_nm": up_to(0.85)}],
    }


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
