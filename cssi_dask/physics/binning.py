"""How much of a detector a reconstruction needs, and how coarsely its pixels may be binned.

Summing pixels over a width dq multiplies the specimen's autocorrelation at distance r by sinc(dq r). The
longest distances are the diameter in plane, and twice the height across it, to the specimen's reflection.
"""

import math

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.dwba import Incidence

BINS_PER_SPECKLE = 8
"""Bins across the finest fringe. The longest distance then loses 2.5% of its weight, and half of it 0.6%."""

_BINS_TO_CRITICAL_ANGLE = 32  # the reflection coefficient has a sharp edge there, whatever the specimen
_FEWEST_BINS = 64


def needed_region(
    detector: Detector, incidence: Incidence, q_par_max: float = math.inf, qz_max: float = math.inf
) -> tuple[slice, slice]:
    """The smallest block of pixels that holds all those above the horizon and within these limits of q."""

    def needed(rows: Array, columns: Array) -> Array:
        qx, qy, qz = detector.q_at(incidence, rows[:, None], columns)
        lit = detector.position_mm(rows[:, None], columns)[2] > 1e-9
        return np.asarray(lit & (np.hypot(qx, qy) <= q_par_max) & (qz <= qz_max))

    every = [np.arange(size) for size in detector.shape]
    some = [np.unique(np.linspace(0, size - 1, 257).round()) for size in detector.shape]
    rows = np.flatnonzero(needed(every[0], some[1]).any(axis=1))
    columns = np.flatnonzero(needed(some[0], every[1]).any(axis=0))
    if not rows.size or not columns.size:
        return slice(0, 0), slice(0, 0)
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)


def widest_bins(
    detector: Detector, incidence: Incidence, diameter_nm: float, height_nm: float
) -> tuple[int, int]:
    """The most (rows, columns) that may be summed into one pixel."""
    edge = math.radians(incidence.substrate.critical_angle_deg) / incidence.wavelength_nm
    widths = []
    for size, (dq_par, dqz) in zip(detector.shape, _steps(detector, incidence), strict=True):
        fringe = 1 / (BINS_PER_SPECKLE * (dq_par * diameter_nm + dqz * 2 * height_nm))
        reflection = edge / (_BINS_TO_CRITICAL_ANGLE * dqz) if dqz and edge else math.inf
        widths.append(max(1, math.floor(min(fringe, reflection, size / _FEWEST_BINS))))
    return widths[0], widths[1]


def binning_loss(
    detector: Detector, incidence: Incidence, diameter_nm: float, height_nm: float, bins: tuple[int, int]
) -> float:
    """The contrast that these bins take from the finest fringe that the specimen can make, as a fraction."""
    losses = []
    for width, (dq_par, dqz) in zip(bins, _steps(detector, incidence), strict=True):
        cycles = dq_par * diameter_nm + dqz * 2 * height_nm  # of that fringe, in one pixel
        losses.append(0.0 if width == 1 else 1 - np.sinc(min(width * cycles, 1)) / np.sinc(min(cycles, 0.5)))
    return float(max(losses))


def _steps(detector: Detector, incidence: Incidence) -> list[tuple[float, float]]:
    """The largest change of (q_par, q_z) from one row to the next, and from one column to the next."""
    row, column = np.meshgrid(*(np.linspace(0, size - 1, 5) for size in detector.shape))
    here = np.array(detector.q_at(incidence, row, column))
    changes = (np.array(detector.q_at(incidence, row + i, column + j)) - here for i, j in ((1, 0), (0, 1)))
    return [(float(np.hypot(dx, dy).max()), float(np.abs(dz).max())) for dx, dy, dz in changes]
