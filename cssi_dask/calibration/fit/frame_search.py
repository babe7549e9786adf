"""Phases the frames themselves in the fitted geometry, to lead the joint fit out of a wrong density.

Frames that were corrected with a wrong density lead the seeds back to it, if the correction is large. This
search corrects nothing. It reflects the frames' amplitudes between those measured and those that a density
can give, as HIO does, first for the specimen blurred in plane and then with ever more detail.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.calibration.fit.fit_state import spread_over
from cssi_dask.calibration.fit.frame_model import FrameModel
from cssi_dask.calibration.fit.linearised_frames import Point
from cssi_dask.phasing.steps.regridding import resampled, turned
from cssi_dask.phasing.steps.support import recentred, shrinkwrap
from cssi_dask.physics.grid import Grid

FRAMES_PER_VOXEL = 1.8
_COARSEST, _RISE = 16, 1.5
_TAPER = 1.5
"""The Gaussian that blurs the specimen falls by this many standard deviations at the grid's Nyquist limit."""
_FIRST_CYCLES, _LATER_CYCLES = 3, 1
_REFLECTIONS, _PROJECTIONS = 40, 10
_STEP = 1.3
"""Over the largest eigenvalue, which a few iterations find to a tenth."""


def search_frames(
    frames: Sequence[tuple[Array, Point]],
    base: Grid,
    non_negative: bool,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Array:
    """A density[z, y, x] on the points' grid, found from their own and from its twin.

    Args:
        frames: For each series, counts[row, column, frame] with NaN for no data, and their model.
        base: The unrefined grid that reaches as far as those frames do.
        non_negative: Whether the density is.
        progress: Told the share that is done.
    """
    point, finest = frames[0][1], base.width - 1
    density, grid, first = point.density, point.grid, min(_COARSEST, finest)
    widths = np.geomspace(first, finest, math.ceil(math.log(finest / first, _RISE) - 0.1) + 1)
    for number, width in enumerate(np.rint(widths).astype(int).tolist()):
        level = _Level(
            frames, replace(base, width=width + 3, voxel_nm=base.diameter_nm / width), non_negative
        )
        start = resampled(density, grid, level.grid)
        starts, cycles = ([start], _LATER_CYCLES) if number else ([start, turned(start)], _FIRST_CYCLES)
        density, grid = min((level.searched(each, cycles) for each in starts), key=level.misfit), level.grid
        progress((number + 1) / len(widths))
    return resampled(density, grid, point.grid).astype(np.float32)


class _Series:
    """The columns and frames of one series that a grid needs, as amplitudes of the blurred specimen."""

    def __init__(self, counts: Array, point: Point, grid: Grid) -> None:
        geometry = point.geometry
        qx, qy, qz = geometry.detector.q(geometry.incidence)
        nyquists = 2 * grid.voxel_nm * np.hypot(qx, qy)
        near = np.flatnonzero(nyquists.min(axis=0) <= max(nyquists.min(), 1))
        columns = slice(int(near[0]), int(near[-1]) + 1)
        which = spread_over(np.arange(len(point.flux)), round(FRAMES_PER_VOXEL * grid.width))
        geometry = replace(geometry, detector=geometry.detector.cropped(slice(None), columns))
        self.model = FrameModel(geometry, grid, point.phi_deg[which])
        light = counts[:, columns, which] / point.flux[which] - point.stray_light[:, columns, None]
        known = np.isfinite(light) & (self.model.gain > 0) & (nyquists[:, columns, None] <= 1)
        size = np.sqrt(np.where(known, np.maximum(light, 0), 0) / np.where(known, self.model.gain, 1))
        self.measured = (size * np.exp(-((_TAPER * nyquists[:, columns, None]) ** 2) / 2)).astype(np.float32)
        # Each frame crosses the rod, so the weights there must fall further than the fit's do.
        speckles = np.hypot(qx, qy) * grid.diameter_nm
        weights = point.importance * np.hypot(speckles, 0.15) / np.hypot(speckles, 1)
        self.weights = (known * weights[:, columns, None]).astype(np.float32)
        response = geometry.incidence.layer_response(qz[:, near[len(near) // 2]], grid.z_nm)
        self.layer_hessian = ((response.conj().T * self.weights.sum(axis=(1, 2))) @ response).real


class _Level:
    """The search on one grid."""

    def __init__(self, frames: Sequence[tuple[Array, Point]], grid: Grid, non_negative: bool) -> None:
        self.grid, self._inside, self._lowest = grid, grid.cylinder(), 0 if non_negative else -np.inf
        self._series = [_Series(counts, point, grid) for counts, point in frames]
        hessian = sum(each.layer_hessian for each in self._series)
        hessian = hessian / (np.diag(hessian).mean() or 1) + np.eye(grid.layers)
        self._inverse = np.linalg.inv(hessian).astype(np.float32)
        vector, size = np.random.default_rng(0).normal(size=grid.shape), 1.0
        for _ in range(8):
            vector = self._back(self._amplitudes(vector)).astype(float) * self._inside
            size = float(np.linalg.norm(vector)) or 1
            vector /= size
        self._inverse *= _STEP / size

    def _amplitudes(self, density: Array) -> list[Array]:
        return [each.model.amplitude(density) for each in self._series]

    def _back(self, amplitudes: Sequence[Array]) -> Array:
        """About the density that gives these."""
        parts = (
            each.model.adjoint(each.weights * own) for each, own in zip(self._series, amplitudes, strict=True)
        )
        return np.tensordot(self._inverse, np.asarray(sum(parts)), axes=1)

    def misfit(self, density: Array) -> float:
        pairs = zip(self._series, self._amplitudes(density), strict=True)
        return sum(
            float(np.sum(each.weights * (np.abs(own) - each.measured) ** 2, dtype=float))
            for each, own in pairs
        )

    def searched(self, density: Array, cycles: int) -> Array:
        for _ in range(cycles):
            density = recentred(density, shrinkwrap(np.abs(density), 0.02))[0]
            density = self._iterated(self._iterated(density, _REFLECTIONS, 1), _PROJECTIONS, 0)
        return density

    def _iterated(self, density: Array, steps: int, feedback: float) -> Array:
        """Each step moves the density some way towards the frames. Without `feedback`, that is ER."""
        amplitudes = self._amplitudes(density)
        excesses = [np.zeros_like(each) for each in amplitudes]
        for _ in range(steps):
            pulls = []
            for each, amplitude, excess in zip(self._series, amplitudes, excesses, strict=True):
                amplitude += excess
                miss = amplitude * (each.measured / (np.abs(amplitude) + np.float32(1e-30)) - 1)
                np.multiply(miss, -feedback, out=excess)
                pulls.append(miss)
            density = np.maximum(density + self._back(pulls), self._lowest) * self._inside
            amplitudes = self._amplitudes(density)
        return density
