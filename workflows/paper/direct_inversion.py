"""Direct nonuniform Fourier inversion from three point sets, with and without pre-weights."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from study import Study, beside, incidence

from cssi_dask.analysis.alignment import relative_error
from cssi_dask.arrays import Array
from cssi_dask.fourier.direct_inversion import SampledTransform, inversion_weights, invert
from cssi_dask.fourier.dwba_grid import DwbaGridTransform
from cssi_dask.fourier.nufft import Nufft
from cssi_dask.physics.grid import Grid

# Errors for the porous medium and the Siemens star, and iterations, by point set and use of pre-weights.
PAPER = {
    ("cylindrical", False): (8.5e-10, 9.1e-10, 353),
    ("DWBA", False): (1.5e-11, 1.5e-11, 9),
    ("random", False): (5.1e-11, 4.7e-11, 218),
    ("cylindrical", True): (3.3e-10, 1.8e-10, 36),
    ("DWBA", True): (2.1e-11, 2.2e-11, 15),
    ("random", True): (5.3e-11, 5.0e-11, 296),
}
BEAM = incidence(0.26)


def cylindrical(grid: Grid) -> tuple[Array, Array]:
    """1621 angles and 258 radii at full size, clipped to the Nyquist box; pre-weights |q_par|.

    The paper says 15 heights, which with their mates are 29 and cannot fix 31 layers. We take 16.
    """
    angle = np.linspace(0, 2 * np.pi, round(1621 * grid.width / 121), endpoint=False)
    radius = np.linspace(0, np.sqrt(0.5), round(258 * grid.width / 121), endpoint=False)[:, None]
    height = np.fft.rfftfreq(grid.layers)[:, None, None]
    points = np.array(np.broadcast_arrays(height, radius * np.sin(angle), radius * np.cos(angle)))
    points = points[:, np.abs(points).max(axis=0) <= 0.5]
    return points, np.hypot(points[1], points[2])


def planes(grid: Grid) -> Array:
    """q_z of all 2 N_z staggered planes, those under the horizon too."""
    uniform = np.arange(grid.layers) * grid.dqz
    return np.append(uniform, uniform + BEAM.qz_specular % grid.dqz)


def dwba(grid: Grid) -> tuple[Array, Array]:
    """The four terms of every point of the staggered grid; pre-weights sqrt |R_s|."""
    points = DwbaGridTransform(grid, [(BEAM, planes(grid))]).points
    pre_weights = np.sqrt(np.abs(BEAM.terms(planes(grid))[1]))
    return points, np.broadcast_to(pre_weights[..., None, None], points.shape[1:])


def random(grid: Grid) -> tuple[Array, Array]:
    """Eight points a voxel; pre-weights uniform in [0, 1]."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-0.5, 0.5, (3, 8 * np.prod(grid.shape)))
    return points, rng.random(points.shape[1])


def measure(study: Study, name: str, pre_weighted: bool) -> dict[str, Array | float]:
    specimens = [replace(each, shape=(7, 11, 11)) if study.quick else each for each in study.specimens]
    grid = specimens[0].grid
    points, pre_weights = {"cylindrical": cylindrical, "DWBA": dwba, "random": random}[name](grid)
    found = inversion_weights(points, grid.shape, pre_weights if pre_weighted else None)
    transforms: list[SampledTransform] = [Nufft(points, grid.shape)]
    if name == "DWBA":
        transforms.append(DwbaGridTransform(grid, [(BEAM, planes(grid))]))
    errors, seconds = np.zeros((2, len(transforms), len(specimens)))
    for column, specimen in enumerate(specimens):  # The weights are in voxel units, and serve both.
        samples = transforms[0].forward(specimen.density)
        for row, transform in enumerate(transforms):
            started = time.process_time()
            density = invert(transform, found.weights, samples)
            seconds[row, column] = time.process_time() - started
            errors[row, column] = relative_error(density, specimen.density)
    across, upward = (2, 0) if name == "DWBA" else (0, 2)
    cut = np.abs(points[across]) < 0.25 / grid.shape[across]
    return {
        "errors": errors,
        "seconds": seconds.mean(axis=1),
        "iterations": found.iterations,
        "slice": np.array([points[1][cut], points[upward][cut], found.weights[cut]]),
    }


def main(study: Study) -> None:
    figure = Figure((13, 7.5), layout="constrained")
    rows, worst = [], 0.0
    for axes, ((name, pre_weighted), paper) in zip(figure.subplots(2, 3).flat, PAPER.items(), strict=True):
        label = f"{name}, pre-weighted" if pre_weighted else name
        result = study.result(
            f"inversion-{name.lower()}-{int(pre_weighted)}", partial(measure, study, name, pre_weighted)
        )
        for how, errors, seconds in zip(("", ", by FFTs"), result["errors"], result["seconds"], strict=False):
            iterations = f"{result['iterations']} ({paper[2]})"
            rows.append([label + how, *map(beside, errors, paper), iterations, f"{seconds:.2f}"])
        worst = max(worst, result["errors"].max())
        qy, other, weights = result["slice"]
        dots = axes.scatter(qy, other, c=weights, s=14 if study.quick else 1, linewidths=0, rasterized=True)
        axes.set(title=label, xlabel="$q_y$ (1/voxel)", ylabel="$q_z$" if name == "DWBA" else "$q_x$")
        figure.colorbar(dots, label="weight")
    study.table(
        "Relative error of direct inversion (the paper's)",
        ["Points", *(specimen.title for specimen in study.specimens), "Iterations", "Seconds to invert"],
        rows,
    )
    study.save(figure, "inversion_weights")
    study.require(worst < 1e-8, "direct inversion is exact")


if __name__ == "__main__":
    main(Study(__doc__))
