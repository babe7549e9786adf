import numpy as np
import pytest
from numpy.testing import assert_allclose

from cssi_dask.fourier.direct_inversion import inversion_weights, invert, unsampled_frequencies
from cssi_dask.fourier.nufft import Nufft
from cssi_dask.fourier.toeplitz import lag_shape
from tests.fourier.brute_force import fourier_matrix, noise

SHAPE = (3, 4, 5)
POINTS = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 1500))


def grid_points():
    return np.array(np.meshgrid(*map(np.fft.fftfreq, lag_shape(SHAPE)), indexing="ij")).reshape(3, -1)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("pre_weights", [None, np.random.default_rng(1).random(1500)])
def test_weights_make_the_adjoint_an_inverse(real, pre_weights):
    weights = inversion_weights(POINTS, SHAPE, pre_weights, real=real).weights
    matrix, x = fourier_matrix(POINTS, SHAPE), noise(SHAPE, real=real)
    normal = (matrix.conj().T * weights) @ matrix
    assert_allclose(normal.real if real else normal, np.eye(x.size), atol=1e-9)
    assert_allclose(invert(Nufft(POINTS, SHAPE), weights, matrix @ x.ravel(), real=real), x, atol=1e-8)


def test_points_of_zero_pre_weight_are_ignored():
    kept = np.arange(1500) % 5 > 0
    weights = inversion_weights(POINTS, SHAPE, kept * 1.0).weights
    assert not weights[~kept].any()
    assert_allclose(weights[kept], inversion_weights(POINTS[:, kept], SHAPE).weights, atol=1e-10)


def test_the_frequencies_to_fill_are_the_missing_ones():
    points = grid_points()
    missing = np.hypot(points[1], points[2]) > 0.4
    filled = unsampled_frequencies(points[:, ~missing], np.ones((~missing).sum()), SHAPE)
    assert_allclose(filled, points[:, missing])


def test_filling_solves_the_papers_least_squares_problem():
    points = POINTS[:, np.abs(POINTS[2]) < 0.3]
    pre_weights = np.full(points.shape[1], 315 / 1500)
    assert inversion_weights(points, SHAPE, max_iterations=40).residual > 1e-3
    filled = unsampled_frequencies(points, pre_weights, SHAPE)
    found = inversion_weights(points, SHAPE, pre_weights, filled_points=filled)
    assert found.residual < 1e-10

    samples, previous = noise(points.shape[1:]), noise(SHAPE, 1, real=True)
    matrix = fourier_matrix(np.hstack([points, filled]), SHAPE)
    target = np.append(samples, fourier_matrix(filled, SHAPE) @ previous.ravel())
    weighted = matrix.conj().T * np.append(found.weights, found.filled_weights)
    expected = np.linalg.solve((weighted @ matrix).real, (weighted @ target).real)
    assert_allclose(
        invert(Nufft(points, SHAPE), found.weights, samples, previous).ravel(), expected, atol=1e-8
    )
