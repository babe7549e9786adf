"""Moving a density from one grid to another over the same specimen."""

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.physics.grid import Grid


def resampled(density: Array, source: Grid, target: Grid) -> Array:
    """density[z, y, x] on `target`, keeping the frequencies that both grids hold."""
    across = _sinc_matrix(source.x_nm, target.x_nm)
    return across @ np.tensordot(_sinc_matrix(source.z_nm, target.z_nm), density, axes=1) @ across.T


def _sinc_matrix(source_nm: Array, target_nm: Array) -> Array:
    step_nm = source_nm[1] - source_nm[0]
    coarser_nm = max(step_nm, target_nm[1] - target_nm[0])
    return np.sinc((target_nm[:, None] - source_nm) / coarser_nm) * step_nm / coarser_nm


def turned(values: Array) -> Array:
    """[z, y, x] turned by 180 degrees about the vertical: the twin that small angles cannot tell apart."""
    return np.ascontiguousarray(values[:, ::-1, ::-1])
