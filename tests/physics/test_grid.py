import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cssi_dask.physics.grid import Grid


@settings(derandomize=True, deadline=None)
@given(st.floats(20, 3000), st.floats(5, 300), st.floats(0.01, 0.3), st.floats(0.03, 0.3), st.floats(1, 4))
def test_grids_hold_the_specimen_its_autocorrelation_and_the_measured_band(diameter, height, q, qz, factor):
    base = Grid.covering(diameter, height, q, qz)
    for grid in (base, base.refined(factor)):
        assert grid.width * grid.voxel_nm > diameter
        assert grid.z_nm[[0, -1]] == pytest.approx([0, height])
        assert grid.fft_size >= 2 * grid.width - 1
        assert np.all(np.array([0.5 / grid.voxel_nm, 0.5 / grid.layer_nm]) * (1 + 1e-8) >= [q, qz])
        assert grid.dq == pytest.approx(base.dq)
    assert base.voxel_nm / base.refined(factor).voxel_nm > 0.9 * factor
