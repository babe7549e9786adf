"""Chooses between a seed's density and the joint fit's, and gathers what the frames say of that choice."""

from dataclasses import dataclass, replace
from typing import Any

from cssi_dask.analysis.frame_misfit import FrameEvidence
from cssi_dask.arrays import Array
from cssi_dask.calibration.fit.fit_state import SeriesFit
from cssi_dask.calibration.fit.frame_check import FrameCheck
from cssi_dask.calibration.fit.joint_fit import LEAST_REFINEMENT
from cssi_dask.calibration.rescattering import phase_shift_of, solid_level
from cssi_dask.job.job_file import Job
from cssi_dask.job.sample_tables import SpecimenTable
from cssi_dask.phasing.problem import Estimate
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.grid import Grid
from cssi_dask.stages.calibration_summary import calibration_summary
from cssi_dask.stages.frame_checking import check_sample, with_density
from cssi_dask.stages.surveying import survey_of_a_sample
from cssi_dask.storage.calibration_store import read_calibration
from cssi_dask.storage.output_folder import OutputFolder
from cssi_dask.storage.zarr_store import Store

_CLEARLY_BETTER = 0.7
"""A seed must explain the frames this much better than the joint fit's density to be the result."""


@dataclass(frozen=True, eq=False)
class Judged:
    """`density` and the series' `scales` are the joint fit's, or None if the seed's stand."""

    evidence: FrameEvidence
    summary: list[dict[str, Any]]
    density: Array | None = None
    scales: list[float] | None = None


def judge_by_frames(job: Job, seed: Estimate, seed_made_from: str, may_replace: bool) -> Judged:
    """Set a seed against the stored frames. With `may_replace`, the joint fit's density may stand in."""
    path, left_in = OutputFolder(job.output).calibration, ""
    allowed = job.calibration.allowed if job.calibration else frozenset()
    if job.calibrates:
        calibration = read_calibration(Store(path))
    else:
        calibration = survey_of_a_sample(job, seed.grid)
        left_in = "; ".join(filter(None, (series.stray_pixels() for series in calibration.series)))
        stated = tuple(SeriesFit.as_stated(series, seed.grid) for series in calibration.series)
        calibration = replace(calibration, state=replace(calibration.state, series=stated))
    state, notes = calibration.state, calibration.notes
    if notes.get("checked", {}).get("seed") == seed_made_from:
        check = FrameCheck(**notes["checked"]["check"])
    else:
        check = check_sample(
            job, calibration, with_density(calibration, seed.density, seed.notes.get("series_scales"))
        )
    looseness = notes["uncertainty"]["density"] if "uncertainty" in notes else 0.0
    evidence = FrameEvidence(check, None, calibration.modelled, allowed, looseness, left_in)
    if state.density.size:
        own = check_sample(job, calibration, state)
        too_coarse = not notes["settled"] and job.reconstruction.grid_refinement < LEAST_REFINEMENT
        evidence = replace(evidence, held_out=notes["held_out"], too_coarse=too_coarse)
        of_fit = replace(
            evidence, check=own, in_fit=state.unexplained, of_seed=check.unexplained, strict=True
        )
        if may_replace and not check.unexplained < _CLEARLY_BETTER * own.unexplained:
            scales = [calibration.correction(number).geometry.scale for number in range(len(job.series))]
            return Judged(
                of_fit, calibration_summary(job, calibration, own), state.density.astype(float), scales
            )
        evidence = replace(
            evidence, strict=not of_fit.explained
        )  # The seed's frames hide what the fit hides.
    return Judged(evidence, calibration_summary(job, calibration, check))


def solid_material(
    specimen: SpecimenTable, incidence: Incidence, density: Array, grid: Grid
) -> dict[str, float] | None:
    """The `specimen` of summary.json: what a density of one stands for. None if the job does not say."""
    contrast, level = specimen.contrast(incidence.substrate, incidence.wavelength_nm), solid_level(density)
    if contrast is None or not level:
        return None
    return {
        "delta_contrast": -contrast.real,
        "beta_contrast": contrast.imag,
        "volume_nm3": float(density.sum() / level * grid.voxel_volume_nm3),
        "phase_shift_rad": phase_shift_of(density, grid, contrast, incidence.wavelength_nm),
    }
