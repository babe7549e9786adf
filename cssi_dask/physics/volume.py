"""The intensity of one incident angle on planes of constant q_z: what reduction hands to phasing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cssi_dask.arrays import Array, Mask
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.grid import Grid


@dataclass(frozen=True, eq=False)
class Volume:
    """`intensity[plane, qy, qx]` at `qz[plane]` and `grid.q_axis`, known only where `measured` is true.

    Noise can make intensities negative. `coverage`, of the same shape, is proportional to the number of
    detector samples behind each voxel; `misfit` is the relative l2 distance of the frames from the fit: their
    noise, and whatever no specimen within the bounds can give. The intensity is that of one pixel of
    `pixel_sr` steradians. A volume that was computed has none of the three.
    """

    incidence: Incidence
    grid: Grid
    qz: Array
    intensity: Array
    measured: Mask
    coverage: Array | None = None
    misfit: float | None = None
    pixel_sr: float | None = None


def measured_band(volumes: Sequence[Volume]) -> tuple[float, float]:
    """The largest |q_par| and the largest q_z at which anything was measured, in 1/nm."""
    q = volumes[0].grid.q_axis
    columns = np.any([volume.measured.any(axis=0) for volume in volumes], axis=0)
    qz = np.concatenate([volume.qz[volume.measured.any(axis=(1, 2))] for volume in volumes])
    return float(np.hypot(q[:, None], q)[columns].max()), float(qz.max())
