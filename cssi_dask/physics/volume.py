"""The intensity of one incident angle on planes of constant q_z: what reduction hands to phasing."""

from dataclasses import dataclass

from cssi_dask.arrays import Array, Mask
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.grid import Grid


@dataclass(frozen=True, eq=False)
class Volume:
    """`intensity[plane, qy, qx]` at `qz[plane]` and `grid.q_axis`, known only where `measured` is true.

    Noise can make intensities negative. `coverage`, of the same shape, is proportional to the number of
    detector samples behind each voxel; it is None for a volume that was computed and not measured.
    """

    incidence: Incidence
    grid: Grid
    qz: Array
    intensity: Array
    measured: Mask
    coverage: Array | None = None
