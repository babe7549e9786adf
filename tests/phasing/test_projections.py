import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from cssi_dask.fourier.direct_inversion import inversion_weights
from cssi_dask.fourier.nufft import Nufft
from cssi_dask.phasing.projections import ColumnProjection, MagnitudeProjection, project_support
from tests.fourier.brute_force import fourier_matrix, noise

SHAPE = (3, 4, 4)
SUPPORT = np.random.default_rng(0).random(SHAPE) < 0.5


@pytest.fixture(scope="module")
def magnitude():
    rng, measured = np.random.default_rng(0), np.arange(6) < 5
    return MagnitudeProjection(
        noise((4, 6)), weights := rng.uniform(0.1, 2, (4, 6)) * measured, rng.uniform(0, 3, 6), measured
    ), weights


def test_magnitude_projection_fits_the_data_once_and_lets_the_rest_float(magnitude):
    project, _ = magnitude
    terms = noise((4, 6), 1)
    once = project(terms)
    assert_allclose(np.abs((project.reflection * once).sum(axis=0))[:5], project.amplitude[:5])
    assert np.array_equal(once[:, 5], terms[:, 5])
    assert_allclose(project(once), once)


def test_magnitude_projection_is_what_a_constrained_minimiser_finds(magnitude):
    project, weights = magnitude
    terms = noise((4, 6), 1)
    for k in range(5):
        nearest = minimize(
            lambda h, k=k: weights[:, k] @ np.abs(h.copy().view(complex) - terms[:, k]) ** 2,
            terms[:, k].copy().view(float),
            constraints={
                "type": "eq",
                "fun": lambda h, k=k: (
                    abs(project.reflection[:, k] @ h.copy().view(complex)) - project.amplitude[k]
                ),
            },
            tol=1e-13,
        )
        assert_allclose(project(terms)[:, k], nearest.x.view(complex), atol=1e-5)


def test_a_vanishing_sum_gets_a_phase_of_zero(magnitude):
    project, _ = magnitude
    assert_allclose(project.total(project(np.zeros((4, 6), complex)))[:5], project.amplitude[:5])


def test_column_projection_is_weighted_least_squares_in_the_support():
    points = np.random.default_rng(2).uniform(-0.5, 0.5, (3, 4, 500))
    weights = inversion_weights(points, SHAPE).weights
    project, terms = ColumnProjection(Nufft(points, SHAPE), weights), noise((4, 500))
    matrix = fourier_matrix(points, SHAPE)[:, SUPPORT.ravel()]
    weighted = matrix.conj().T * weights.ravel()
    expected = matrix @ np.linalg.solve((weighted @ matrix).real, (weighted @ terms.ravel()).real)
    once = project(terms, SUPPORT)
    assert_allclose(once.ravel(), expected, atol=1e-8)
    assert_allclose(project(once, SUPPORT), once, atol=1e-8)
    other = noise((4, 500), 3)
    assert np.vdot(weights * other, once).real == pytest.approx(
        np.vdot(weights * project(other, SUPPORT), terms).real
    )


def test_support_projection_zeroes_the_outside_once():
    density = noise(SHAPE, real=True)
    once = project_support(density, SUPPORT)
    assert np.array_equal(once, density * SUPPORT)
    assert np.array_equal(project_support(once, SUPPORT), once)
