"""Comparing a reconstruction with the specimen that was simulated, whatever its shapes or grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from cssi_dask.analysis.alignment import find_alignment
from cssi_dask.arrays import Array
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.volume import Volume, measured_band
from cssi_dask.simulation.shapes import Specimen, Voxels


class Comparison(NamedTuple):
    """`error` is the relative l2 distance inside the measured band, after the best in-plane shift and scale.

    A mirrored or turned result scores badly. `truth[z, y, x]` is the specimen on the density's grid, at the
    density's place and on its scale.
    """

    error: float
    truth: Array


def compare_with_truth(
    density: Array, grid: Grid, specimen: Specimen, volumes: Sequence[Volume]
) -> Comparison:
    """The band is the ellipsoid that reaches the largest q_par and q_z in `volumes`."""
    found, base = Voxels(density, grid.voxel_nm, grid.layer_nm), volumes[0].grid
    q_par_max, qz_max = measured_band(volumes)
    q, qz = _axes(base)
    inside = (np.hypot(q[:, None], q) / q_par_max) ** 2 + (qz[:, None, None] / qz_max) ** 2 < 1
    ours, theirs = (each.on_axes(q, qz) * inside for each in (found, specimen))
    images = (scipy.fft.fftshift(scipy.fft.ifftn(each).real, axes=(1, 2)) for each in (ours, theirs))
    shift_nm = np.array(find_alignment(*images).shift) * base.voxel_nm
    theirs *= _phase_ramp(q, shift_nm)
    overlap = np.vdot(ours, theirs).real
    norms = np.linalg.norm(ours), np.linalg.norm(theirs)
    error = float(np.sqrt(max(1 - (overlap / norms[0] / norms[1]) ** 2, 0)))

    q, qz = _axes(grid)
    spectrum = specimen.on_axes(q, qz) * _phase_ramp(q, shift_nm + grid.x_nm[0])
    if isinstance(specimen, Voxels):  # Past their own Nyquist limits, point-like voxels only repeat.
        within = np.abs(q) <= 0.5 / specimen.voxel_nm
        spectrum *= within * within[:, None] * (np.abs(qz) <= 0.5 / specimen.layer_nm)[:, None, None]
    truth = scipy.fft.ifftn(spectrum).real[: grid.layers, : grid.width, : grid.width]
    return Comparison(error, truth * overlap / norms[1] ** 2 / grid.voxel_volume_nm3)


def _axes(grid: Grid) -> tuple[Array, Array]:
    return scipy.fft.fftfreq(grid.fft_size, grid.voxel_nm), scipy.fft.fftfreq(
        2 * grid.layers - 1, grid.layer_nm
    )


def _phase_ramp(q: Array, shift_nm: Array) -> Array:
    """Moves a specimen back by (y, x)."""
    return np.exp(2j * np.pi * (q[:, None] * shift_nm[0] + q * shift_nm[1]))
