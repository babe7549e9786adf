import numpy as np
import pytest

from cssi_dask.errors import InputError
from cssi_dask.physics.grid import Grid
from cssi_dask.simulation.phantoms import porous_medium, siemens_star


@pytest.mark.parametrize("phantom", [porous_medium, siemens_star])
@pytest.mark.parametrize("shape", [(3, 9, 9), (7, 25, 25), (11, 40, 40)])
def test_phantom_stands_on_the_substrate_inside_the_starting_support(phantom, shape):
    density = phantom(shape)
    assert density.shape == shape
    assert 0 <= density.min() < density.max() <= 1 + 1e-12
    assert density[0].any()
    assert not density[-1].any()
    assert not density[~Grid(shape[1], shape[0], 1.0, 1.0, 2 * shape[1]).cylinder()].any()


def test_porous_medium_keeps_three_fifths_of_its_cylinder():
    assert porous_medium((11, 61, 61)).sum() == pytest.approx(0.6 * np.pi * 24**2 * 9, rel=0.02)


def test_porous_medium_follows_its_seed():
    first, again, other = (porous_medium((7, 25, 25), seed) for seed in (3, 3, 4))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_siemens_star_is_half_a_cone_with_the_spokes_asked_for():
    density = siemens_star((11, 61, 61), spokes=7)
    assert density.sum() == pytest.approx(np.pi * 24**2 * 9 / 6, rel=0.02)
    angle = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    ring = density[
        1, np.rint(30 + 16 * np.sin(angle)).astype(int), np.rint(30 + 16 * np.cos(angle)).astype(int)
    ]
    assert np.abs(np.fft.rfft(ring))[1:].argmax() + 1 == 7


def test_a_shape_that_is_not_square_is_refused():
    with pytest.raises(InputError, match="layers, width, width"):
        porous_medium((7, 25, 21))
