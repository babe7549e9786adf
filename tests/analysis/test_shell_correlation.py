import numpy as np
import pytest

from cssi_dask.analysis.shell_correlation import shell_correlation
from cssi_dask.physics.grid import Grid

GRID = Grid(width=21, layers=9, voxel_nm=2.0, layer_nm=2.0, fft_size=41)
QZ, QY, QX = np.meshgrid(*(np.fft.fftfreq(n, 2.0) for n in GRID.shape), indexing="ij")


def test_matches_the_papers_formula():
    a, b = np.random.default_rng(0).random((2, *GRID.shape))
    found = shell_correlation(a, a + b, GRID)
    fa, fb = np.fft.fftn(a), np.fft.fftn(a + b)
    assert found.q == pytest.approx(np.arange(5) / 18)
    for q, correlation, voxels in zip(*found, strict=True):
        shell = np.abs(np.sqrt(QX**2 + QY**2 + QZ**2) - q) <= 1 / 36
        expected = np.vdot(fb[shell], fa[shell]) / np.linalg.norm(fa[shell]) / np.linalg.norm(fb[shell])
        assert (correlation, voxels) == (pytest.approx(expected), shell.sum())


@pytest.mark.parametrize(
    ("shells", "radius", "edge"), [("in_plane", np.hypot(QX, QY), 5.5 / 42), ("height", np.abs(QZ), 2.5 / 18)]
)
def test_each_direction_sees_where_its_own_frequencies_turn_wrong(shells, radius, edge):
    a = np.random.default_rng(1).random(GRID.shape)
    b = np.fft.ifftn(np.fft.fftn(a) * np.sign(edge - radius)).real
    found = shell_correlation(a, b, GRID, shells)
    assert found.correlation == pytest.approx(np.sign(edge - found.q))
