"""The porous medium from a uniform grid of intensities, against the staggered grid (section S5)."""

import math
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from reconstruction import from_complete_volumes, reconstructed
from study import WAVELENGTH_NM, Result, Study, incidence

from cssi_dask.phasing.paper_recipe import paper_recipe
from cssi_dask.simulation.volumes import complete_volume, uniform_qz

# What the paper reports of the uniform grid, and how many cycles it gives it.
PAPER = {0.257: ("stays high", 20), 0.26: ("accurate, but slow", 20), 0.263: ("as good as staggered", 10)}


def offset(study: Study, angle_deg: float) -> float:
    """How far the specular beam is from the nearest uniform plane, in steps."""
    steps = incidence(angle_deg).qz_specular / study.porous_medium.grid.dqz
    return abs(steps - round(steps))


def run(study: Study, angle_deg: float, staggered: bool, cycles: int) -> Result:
    subject, beam = study.porous_medium, incidence(angle_deg)
    if staggered and angle_deg == 0.26:
        return from_complete_volumes(study, subject, case=3)
    qz = None if staggered else uniform_qz(subject.grid, beam)
    name = f"{'staggered' if staggered else 'uniform'}-{angle_deg:.4f}"
    return reconstructed(
        study,
        subject,
        name,
        lambda: [complete_volume(subject.voxels, beam, subject.grid, qz)],
        recipe=partial(paper_recipe, cycles=cycles),
    )


def main(study: Study) -> None:
    angles = list(PAPER)
    if study.quick:  # Its planes are farther apart, so another angle gives the paper's largest offset.
        angles = [math.degrees(math.asin(7.5 * study.porous_medium.grid.dqz * WAVELENGTH_NM / 2))]
    figure = Figure((7, 4.5), layout="constrained")
    axes, rows, slowest = figure.subplots(), [], []
    for number, (angle, (verdict, cycles)) in enumerate(zip(angles, PAPER.values(), strict=False)):
        uniform, staggered = run(study, angle, False, cycles), run(study, angle, True, 10)
        rows.append([f"{angle:.3f}°", f"{offset(study, angle):.2f}"])
        for name, result, line in (("staggered", staggered, ".-"), ("uniform", uniform, ".--")):
            errors = np.append(result["errors"], result["error"])
            axes.semilogy(
                1 + np.arange(len(errors)), errors, line, color=f"C{number}", label=f"{name}, {angle:.3f}°"
            )
            reached = np.flatnonzero(result["errors"] < 0.1)
            rows[-1] += [f"{result['error']:.3f}", str(reached[0] + 1) if len(reached) else "never"]
        rows[-1].append(verdict)
        slowest.append(uniform["errors"][:10].mean() / staggered["errors"].mean())
    axes.set(xlabel="cycle (the last point is after refinement)", ylabel="relative error")
    axes.legend(ncols=2, fontsize="small")
    study.table(
        "Relative error of the porous medium, and the first cycle that ends under 0.1",
        ["Angle", "Offset", "Staggered", "Cycle", "Uniform", "Cycle", "The paper's uniform"],
        rows,
    )
    study.save(figure, "uniform_grid")
    study.require(slowest[0] > 1, "a uniform grid that misses the specular beam does worse")


if __name__ == "__main__":
    main(Study(__doc__))
