import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cssi_dask.fourier.nufft import Nufft
from cssi_dask.fourier.toeplitz import Toeplitz, point_spread
from tests.fourier.brute_force import assert_adjoint, fourier_matrix, noise

SHAPES = [(7,), (4, 5), (3, 6, 5)]


def scattered(shape):
    return np.random.default_rng(1).uniform(-0.9, 0.9, (len(shape), 5, 8))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("centered", [False, True])
def test_transform_and_adjoint_match_the_sums(shape, centered):
    points, x, y = scattered(shape), noise(shape), noise((5, 8), 1)
    transform = pickle.loads(pickle.dumps((Nufft.centered if centered else Nufft)(points, shape)))
    matrix = fourier_matrix(points, shape, np.array(shape) // 2 * centered)
    assert_allclose(transform.forward(x).ravel(), matrix @ x.ravel(), atol=1e-8)
    assert_allclose(transform.adjoint(y).ravel(), matrix.conj().T @ y.ravel(), atol=1e-8)
    assert_adjoint(transform.forward, transform.adjoint, x, y)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("real", [False, True])
def test_toeplitz_product_is_the_normal_matrix(shape, real):
    points, weights = scattered(shape), np.random.default_rng(2).random((5, 8))
    matrix, x = fourier_matrix(points, shape), noise(shape, real=real)
    expected = matrix.conj().T @ (weights.ravel() * (matrix @ x.ravel()))
    product = Toeplitz(point_spread(points, weights, shape, real=real))
    assert_allclose(product(x).ravel(), expected.real if real else expected, atol=1e-7)
    assert_adjoint(product, product, x, noise(shape, 3, real))
