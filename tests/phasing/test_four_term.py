from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cssi_dask.analysis.alignment import relative_error
from cssi_dask.fourier.direct_inversion import inversion_weights, unsampled_frequencies
from cssi_dask.phasing.collapsed import CollapsedPhaser
from cssi_dask.phasing.four_term import FourTermPhaser
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.substrate import Substrate
from cssi_dask.simulation.phantoms import porous_medium
from cssi_dask.simulation.shapes import Voxels
from cssi_dask.simulation.volumes import complete_volume
from tests.fourier.brute_force import fourier_matrix

SILICON = Substrate(9.25e-6, 2.5e-7)


def volumes_of(grid, angles, masked=False):
    specimen = Voxels(porous_medium(grid.shape), grid.voxel_nm, grid.layer_nm)
    for angle in angles:
        volume = complete_volume(specimen, Incidence(0.17, SILICON, angle), grid)
        if masked:  # Corners, a beamstop, a gap in height and a wedge on one side only.
            qx, qy = np.meshgrid(*[grid.q_axis * grid.voxel_nm] * 2)
            measured = volume.measured & (np.hypot(qx, qy) < 0.5) & (np.hypot(qx, qy) > 0.05)
            measured[3] = measured[:2, (qx > 0.2) & (qy > 0.1)] = False
            volume = replace(volume, measured=measured, intensity=volume.intensity * measured)
        yield volume


def start(grid, seed=0):
    return np.random.default_rng(seed).uniform(0, 0.1, grid.shape) * grid.cylinder()


@pytest.mark.parametrize("method", ["hio", "er"])
@pytest.mark.parametrize(
    ("angles", "masked", "fft_size", "refinement"),
    [
        ((0.26,), False, 29, 1),
        ((0.14, 0.16), True, 29, 1),
        ((0.14, 0.26), True, 32, 1),
        ((0.14, 0.16), True, 30, 1.5),
    ],
)
def test_collapsed_iteration_agrees_after_ten_steps(method, angles, masked, fft_size, refinement):
    coarse = Grid(15, 7, 5.0, 5.0, fft_size)
    volumes, grid = list(volumes_of(coarse, angles, masked)), coarse.refined(refinement)
    plain, fast = FourTermPhaser(volumes, grid), CollapsedPhaser(volumes, grid)
    # How far HIO magnifies float32's round-off varies threefold from start to start, so several are pooled.
    expected, found = (
        np.array([getattr(p, method)(start(grid, seed), grid.cylinder(), 10) for seed in range(4)])
        for p in (plain, fast)
    )
    assert relative_error(expected[0], start(grid)) > 1
    assert relative_error(found, expected) < 1e-5
    assert fast.residuals(expected[0]) == pytest.approx(plain.residuals(expected[0]), rel=1e-4)


def test_hio_is_the_papers_recurrence_with_the_filled_frequencies_written_out():
    grid = Grid(5, 5, 5.0, 5.0, 9)
    phaser = FourTermPhaser(list(volumes_of(grid, (0.14, 0.26), masked=True)), grid)
    data, support = phaser.project_magnitude, grid.cylinder()
    weights = phaser.project_columns.weights
    matrix = fourier_matrix(phaser.transform.points, grid.shape)
    # Any rows that complete F* W F to the identity stand for the filled frequencies, at unit weight.
    missing, vectors = np.linalg.eigh(
        np.eye(support.size) - ((matrix.conj().T * weights.ravel()) @ matrix).real
    )
    assert missing.min() > -1e-9
    matrix = np.vstack([matrix, (vectors * np.sqrt(missing.clip(0))).T])
    all_weights = np.append(weights, np.ones(support.size))
    mask = np.append(np.broadcast_to(data.measured, weights.shape), np.zeros(support.size))

    iterate, feedback = matrix @ start(grid).ravel(), 0
    for _ in range(6):
        fitted = np.append(data(iterate[: weights.size].reshape(weights.shape)), iterate[weights.size :])
        density = support.ravel() * (matrix.conj().T @ (all_weights * fitted)).real
        feedback = feedback - 0.7 * mask * (fitted - matrix @ density)
        iterate = matrix @ density + feedback
    assert_allclose(phaser.hio(start(grid), support, 6, beta=0.7).ravel(), density, atol=1e-7)


def test_weights_by_columns_are_those_of_the_three_dimensional_solve():
    grid = Grid(7, 7, 5.0, 5.0, 13)
    phaser = FourTermPhaser(list(volumes_of(grid, (0.26,))), grid)
    points, data = phaser.transform.points, phaser.project_magnitude
    pre_weights = np.sqrt(np.abs(data.reflection)) * data.measured
    filled = unsampled_frequencies(points, pre_weights, grid.shape)
    expected = inversion_weights(points, grid.shape, pre_weights, filled_points=filled).weights
    assert relative_error(phaser.project_columns.weights, expected) < 1e-7


def test_the_truth_is_a_fixed_point():
    grid = Grid(9, 5, 5.0, 4.0, 18)
    phaser, truth = (
        FourTermPhaser(list(volumes_of(grid, (0.14, 0.26), True)), grid),
        porous_medium(grid.shape),
    )
    assert max(phaser.residuals(truth)) < 1e-10
    assert relative_error(phaser.hio(truth, grid.cylinder(), 3), truth) < 1e-9


def test_negative_intensities_count_as_zero():
    grid = Grid(9, 5, 5.0, 4.0, 17)
    (volume,) = volumes_of(grid, (0.26,))
    lowered = volume.intensity - np.median(volume.intensity)
    a, b = (
        FourTermPhaser([replace(volume, intensity=intensity)], grid).er(start(grid), grid.cylinder(), 2)
        for intensity in (lowered, lowered.clip(0))
    )
    assert np.array_equal(a, b)


def test_a_coarser_grid_is_refused():
    grid = Grid(9, 5, 5.0, 4.0, 17)
    with pytest.raises(ValueError, match="at least as far"):
        FourTermPhaser(list(volumes_of(grid, (0.26,))), grid.refined(0.5))


@pytest.mark.parametrize("form", [FourTermPhaser, CollapsedPhaser])
def test_volumes_from_pixels_of_different_sizes_share_one_scale(form):
    grid = Grid(15, 7, 5.0, 5.0, 29)
    first, second = volumes_of(grid, (0.14, 0.26))
    volumes = [replace(first, pixel_sr=1e-8), replace(second, intensity=3 * second.intensity, pixel_sr=3e-8)]
    assert form(volumes, grid).residuals(porous_medium(grid.shape)).amplitude < 1e-5
