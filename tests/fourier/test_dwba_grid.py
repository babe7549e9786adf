import numpy as np
import pytest
from numpy.testing import assert_allclose

from cssi_dask.fourier.direct_inversion import inversion_weights, invert
from cssi_dask.fourier.dwba_grid import DwbaGridTransform, PlanesTransform, dwba_transform
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.substrate import Substrate
from tests.fourier.brute_force import assert_adjoint, fourier_matrix, noise

BEAMS = [Incidence(0.17, Substrate(9.25e-6, 2.5e-7), angle) for angle in (0.14, 0.26)]


def staggered(grid):
    return [(beam, grid.staggered_qz(beam)) for beam in BEAMS]


@pytest.mark.parametrize("form", [DwbaGridTransform, PlanesTransform])
@pytest.mark.parametrize("fft_size", [9, 10, 15])
def test_transform_and_adjoint_match_the_sums(form, fft_size):
    grid = Grid(5, 6, 4.0, 3.0, fft_size)
    transform = form(grid, staggered(grid))
    qz = np.hstack([[q, q - b.qz_specular, b.qz_specular - q, -q] for b, q in staggered(grid)])
    points = np.broadcast_arrays(3 * qz[..., None, None], 4 * grid.q_axis[:, None], 4 * grid.q_axis)
    matrix, x, y = fourier_matrix(points, grid.shape), noise(grid.shape, real=True), noise(points[0].shape)
    assert_allclose(transform.points, points)
    assert_allclose(transform.forward(x).ravel(), matrix @ x.ravel(), atol=1e-10)
    assert_allclose(transform.adjoint(y).ravel(), (matrix.conj().T @ y.ravel()).real, atol=1e-9)
    assert_adjoint(transform.forward, transform.adjoint, x, y)


def test_the_ffts_invert_with_the_weights_of_their_points():
    grid = Grid(5, 6, 4.0, 3.0, 9)
    transform, x = DwbaGridTransform(grid, staggered(grid)), noise(grid.shape, real=True)
    weights = inversion_weights(transform.points, grid.shape).weights
    assert_allclose(invert(transform, weights, transform.forward(x)), x, atol=1e-9)


def test_ffts_in_height_are_used_only_on_the_grid_that_made_the_planes():
    grid = Grid(5, 6, 4.0, 3.0, 9)
    assert type(dwba_transform(grid, staggered(grid))) is DwbaGridTransform
    assert type(dwba_transform(grid.refined(1.5), staggered(grid))) is PlanesTransform
