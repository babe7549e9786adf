import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cssi_dask.analysis.alignment import align, find_alignment, relative_error, shifted


def blobs(dy=0.0, dx=0.0, width=41):
    """Gaussians with no symmetry, drawn at any offset from their formula."""
    z, y, x = np.ogrid[:3, :width, :width]
    spots = [(1.0, 17, 15), (0.6, 24, 19), (0.8, 19, 25)]
    return sum(a * (1 + z * a) * np.exp(-((y - dy - v) ** 2 + (x - dx - u) ** 2) / 6) for a, v, u in spots)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(-7, 7), st.floats(-7, 7), st.sampled_from([1, -1]), st.sampled_from([40, 41]))
def test_shift_and_sign_are_undone(dy, dx, sign, width):
    moved, reference = sign * blobs(dy, dx, width), blobs(width=width)
    found = find_alignment(moved, reference)
    assert found.sign == sign
    assert found.shift == pytest.approx((-dy, -dx), abs=2e-3)
    assert relative_error(align(moved, reference), reference) < 1e-3


@pytest.mark.parametrize("scale", [1e-25, -3.0, 1e25])
def test_scale_is_fitted_only_on_request(scale):
    moved = scale * blobs(1.3, -2.2)
    assert relative_error(align(moved, blobs(), fit_scale=True), blobs()) < 1e-3
    assert relative_error(align(moved, blobs()), abs(scale) * blobs()) < 1e-3


def test_what_leaves_the_grid_does_not_come_back():
    assert np.abs(shifted(blobs(), (0, 38.5))).max() < 1e-4


def test_a_turned_copy_is_not_mistaken_for_the_original():
    assert relative_error(align(blobs()[:, ::-1, ::-1], blobs()), blobs()) > 0.3


def test_an_empty_density_stays_empty():
    assert relative_error(align(0 * blobs(), blobs(), fit_scale=True), blobs()) == 1
