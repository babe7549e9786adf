"""The default recipe and its verdict: on the paper's objects, behind a beamstop, and on spoilt data."""

import numpy as np
import small_jobs
from series import NOISE_SEED, detector, reduced, reduced_volume
from study import Result, Study, Subject, incidence

from cssi_dask.analysis.alignment import align, relative_error
from cssi_dask.analysis.ensemble import best_seed
from cssi_dask.analysis.frame_misfit import FrameEvidence
from cssi_dask.analysis.seed_assessment import assess, seed_row
from cssi_dask.analysis.truth import compare_with_truth
from cssi_dask.arrays import Array
from cssi_dask.calibration.fit.fit_problem import FitProblem
from cssi_dask.calibration.fit.fit_state import Chunk, FitState
from cssi_dask.calibration.fit.frame_check import check_frames
from cssi_dask.calibration.fit.stage_geometry import StageGeometry
from cssi_dask.calibration.survey import PixelSums, binned, conclude_survey, noise_of
from cssi_dask.job.reconstruction_tables import ReconstructionTable
from cssi_dask.phasing.problem import Estimate, Problem, run_steps
from cssi_dask.phasing.steps.moves import Moves
from cssi_dask.phasing.steps.regridding import turned
from cssi_dask.physics.tilt import Tilt
from cssi_dask.simulation.frames import Camera, count_photons
from cssi_dask.simulation.volumes import complete_volume
from cssi_dask.stages.recipe_choice import steps_of

WEAK_ANGLE_DEG = 0.5
"""The paper's case 4, which it gives as a complete volume."""
PAPER = {"porous_medium": (0.05, 0.16, 0.26, 0.57), "siemens_star": (0.06, 0.26, 0.26, 0.78)}
PHOTONS = (None, 50, 5, 0.5)
RIGHT_WITHIN = 0.2
"""A result counts as right, in judging its verdict, if its error inside the measured band is less."""


def ensemble(
    study: Study, subject: Subject, angle_deg: float, photons: float | None, seeds: int, refinement: float = 1
) -> Result:
    """What `cssi run` does after the reduction. The truth only makes the data and scores the result."""

    def compute() -> dict[str, Array | float]:
        if angle_deg == WEAK_ANGLE_DEG:
            volume = complete_volume(subject.voxels, incidence(angle_deg), subject.grid)
        else:
            volume = reduced_volume(study, subject, angle_deg, photons)
        settings = ReconstructionTable(grid_refinement=refinement)
        problem = Problem([volume], refinement)
        found = [
            run_steps(problem, steps_of(settings, problem, n), np.random.SeedSequence(0, spawn_key=(n,)))
            for n in range(seeds)
        ]
        rows = [seed_row(number, estimate) for number, estimate in enumerate(found)]
        best = best_seed(rows)
        unexplained = _against_frames(study, subject, angle_deg, photons, found[best])
        verdict = assess(Moves(problem), rows, best, found.__getitem__, unexplained).verdict

        def in_band(density: Array) -> float:
            return compare_with_truth(density, problem.grid, subject.voxels, [volume]).error

        density, truth = found[best].density, subject.density
        return {
            "error": relative_error(align(density, truth), truth) if refinement == 1 else np.nan,
            "in_band": in_band(density),
            "upright": sum(in_band(each.density) < in_band(turned(each.density)) for each in found),
            "strength": rows[best]["total_variation"],
            **small_jobs.of_verdict(vars(verdict)),
        }

    return study.result(f"default-{subject.name}-{angle_deg}-{photons}-{seeds}-{refinement}", compute)


def _against_frames(
    study: Study, subject: Subject, angle_deg: float, photons: float | None, estimate: Estimate
) -> FrameEvidence:
    beam, flat, grid = incidence(angle_deg), detector(subject, angle_deg), estimate.grid
    phi_deg = np.arange(7.0, 180, 15)
    measured = Camera(subject.voxels, beam, flat).frames(phi_deg)
    if photons:
        counts_per_nm6 = photons / float(reduced(study, subject, angle_deg)["mean_intensity"])
        measured = (
            count_photons(measured * counts_per_nm6, np.random.SeedSequence(NOISE_SEED)) / counts_per_nm6
        )
    geometry, frames = StageGeometry(beam, flat, Tilt(), False), measured.astype(np.float32)
    sums = PixelSums.of(frames, np.zeros(frames.shape, bool))
    series, fit = conclude_survey(
        geometry, grid, phi_deg, np.ones(len(frames), bool), sums, noise_of(frames), ""
    )
    problem = FitProblem.in_memory(
        [series],
        grid,
        lambda chunk: binned(frames[list(chunk.frames)], series.bins).transpose(1, 2, 0).copy(),
    )
    state = FitState(estimate.density.astype(np.float32), (fit,))
    return FrameEvidence(check_frames(problem, state, [Chunk(0, tuple(range(len(frames))))]))


def main(study: Study) -> None:
    many, few = (2, 2) if study.quick else (16, 4)
    twins = {angle: ensemble(study, study.porous_medium, angle, None, many) for angle in (0.14, 0.16)}
    noisy = {s: [ensemble(study, s, 0.26, photons, few) for photons in PHOTONS] for s in study.specimens}
    refined = {s: ensemble(study, s, 0.26, None, 2, refinement=1.5) for s in study.specimens}
    weak = {s: ensemble(study, s, WEAK_ANGLE_DEG, None, 2) for s in study.specimens}
    stopped = {
        seed: small_jobs.behind_beamstop(study, seed) for seed in range(101, 102 if study.quick else 106)
    }

    study.table(
        f"Porous medium: seeds in the right orientation, of {many}",
        ["Incident angle", "Seeds", "Error"],
        [[f"{angle}", f"{r['upright']}", f"{r['error']:.3f}"] for angle, r in twins.items()],
    )
    study.table(
        f"Best of {few} seeds at 0.26 degrees, by photons per pixel",
        ["Specimen", "Figure", "No noise", *map(str, PHOTONS[1:])],
        [
            [subject.title, *cells]
            for subject, row in noisy.items()
            for cells in (
                ["Error that the paper reports", *map(str, PAPER[subject.name])],
                ["Error", *(f"{r['error']:.3f}" for r in row)],
                ["Error in the measured band", *(f"{r['in_band']:.3f}" for r in row)],
                ["Total variation chosen", *(f"{r['strength']:.2g}" for r in row)],
            )
        ],
    )
    others = {
        **{f"{s.title}, no noise, grid_refinement = 1.5": r for s, r in refined.items()},
        **{f"Random specimen {seed}, beamstop and gaps": r for seed, r in stopped.items()},
        "BornAgain series": small_jobs.bornagain_series(study),
        "Shuffled angles": small_jobs.shuffled(study),
        "Twice the stated bounds": small_jobs.too_large(study),
        **{f"{s.title}, case 4": r for s, r in weak.items()},
    }
    study.table(
        "Other cases",
        ["Case", "Error in the measured band", "Seeds that agree", "Unexplained", "Verdict"],
        [
            [name, f"{r['in_band']:.3f}", f"{r['agreeing']}", f"{r['unexplained']:.3f}", f"{r['headline']}"]
            for name, r in others.items()
        ],
    )
    runs = [*twins.values(), *(r for row in noisy.values() for r in row), *others.values()]
    outcomes = [(bool(r["trustworthy"]), bool(r["in_band"] < RIGHT_WITHIN)) for r in runs]
    study.table(
        f"The verdict in all {len(runs)} runs",
        ["", f"Error under {RIGHT_WITHIN}", "Larger error"],
        [
            [name, *(str(outcomes.count((trusted, right))) for right in (True, False))]
            for name, trusted in (("Trusted", True), ("Not trusted", False))
        ],
    )
    study.require(not others["Shuffled angles"]["trustworthy"], "shuffled angles are not trusted")


if __name__ == "__main__":
    main(Study(__doc__))
