"""The paper's recipe on the paper's grid, run on the fast operators, and its error against the truth."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pictures
from series import reduced_volume
from study import Result, Study, Subject, beside, incidence

from cssi_dask.analysis.alignment import align, relative_error
from cssi_dask.arrays import Array
from cssi_dask.phasing.paper_recipe import paper_recipe
from cssi_dask.phasing.problem import Problem, Step, run_steps
from cssi_dask.physics.volume import Volume
from cssi_dask.simulation.volumes import complete_volume

CASES = {1: (0.14,), 2: (0.16,), 3: (0.26,), 4: (0.5,), 5: (0.14, 0.16)}
MOST_SEEDS = 6
TRAPPED_ABOVE = 0.01
"""An intensity residual, for noise-free data. Local minima have a few times more, and solutions far less."""


def reconstructed(
    study: Study,
    subject: Subject,
    name: str,
    volumes: Callable[[], Sequence[Volume]],
    *,
    seed: int = 0,
    recipe: Callable[[Problem], Sequence[Step]] | None = None,
) -> Result:
    """One seed's saved result. The truth is used only to score it; its scale is not fitted."""

    def error_of(density: Array) -> float:
        return relative_error(align(density, subject.density), subject.density)

    def compute() -> dict[str, Array | float]:
        problem, estimates = Problem(volumes(), grid_refinement=1), []
        estimate = run_steps(
            problem,
            recipe(problem) if recipe else paper_recipe(problem, subject.cycles),
            np.random.SeedSequence(seed),
            callback=estimates.append,
        )
        errors = [error_of(so_far.density) for so_far in estimates[1:]]
        return {
            "density": align(estimate.density, subject.density).astype(np.float32),
            "error": errors[-1],
            "errors": np.array(errors[:-1]),
            "turned_error": error_of(estimate.density[:, ::-1, ::-1]),
            "intensity_residual": estimate.history[-1]["intensity_residual"],
            "angles": np.array([volume.incidence.angle_deg for volume in problem.volumes]),
            "seed": seed,
        }

    return study.result(f"density-{subject.name}-{name}-seed{seed}", compute)


def from_complete_volumes(study: Study, subject: Subject, case: int, seed: int = 0) -> Result:
    def volumes() -> list[Volume]:
        return [complete_volume(subject.voxels, incidence(angle), subject.grid) for angle in CASES[case]]

    return reconstructed(study, subject, f"case{case}", volumes, seed=seed)


def from_series(
    study: Study, subject: Subject, angles: Sequence[float], photons: float | None = None, seed: int = 0
) -> Result:
    volumes = [reduced_volume(study, subject, angle, photons) for angle in angles]
    name = "-".join(["series", *(f"{value:g}" for value in (*angles, photons) if value)])
    return reconstructed(study, subject, name, lambda: volumes, seed=seed)


def first_good(run: Callable[[int], Result]) -> Result:
    """As the paper does: seed 0, and the next seed only after a poor fit. The truth plays no part."""
    results = []
    for seed in range(MOST_SEEDS):
        results.append(run(seed))
        if results[-1]["intensity_residual"] < TRAPPED_ABOVE:
            break
    return min(results, key=lambda result: result["intensity_residual"])


def scored(result: Result, paper: float) -> str:
    """A table's cell: the error beside the paper's, and the seed unless it is the first."""
    return beside(result["error"], paper) + (f", seed {result['seed']}" if result["seed"] else "")


def draw(study: Study, subject: Subject, name: str, results: Mapping[str, Result]) -> None:
    """Cuts through each density, and the Fourier shell correlations."""
    cuts = {label: (result["density"], result["angles"].tolist()) for label, result in results.items()}
    study.save(pictures.densities(subject, cuts), f"{name}_{subject.name}")
    found = {label: result["density"] for label, result in results.items()}
    study.save(pictures.correlations(subject, found), f"{name}_{subject.name}_fsc")
