"""Light that does not turn with the specimen: a smooth background, and the specular beam with its tails."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.sparse
from scipy.interpolate import BSpline

from cssi_dask.arrays import Array, Mask
from cssi_dask.calibration.fit.stage_geometry import StageGeometry
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.planning.scan import pixel_at

_KNOT_GROWTH = 1.5
_KNOTS_TO_CRITICAL_ANGLE = 24
_BEND = 0.3
"""The expected second difference of the smooth part's logarithm, from knot to knot."""
_SMOOTH_ERROR, _SPOT_ERROR = 0.03, 0.3
"""How far a pixel may lie from the smooth part and from the spot, relative to each."""
_SPOT_STEPS = np.array([1.0, 1.0, 1.0, 0.5, 0.5, 0.3, 0.3])
"""The largest change of each of the spot's numbers in one step."""
_SPOT_SEARCH_DEG = 0.15


@dataclass(frozen=True, eq=False)
class StrayLight:
    """The sum of three parts, in the units of the frames. Positions are in pixels of the upright detector.

    The logarithm of the smooth part is a spline with the coefficients `smooth[row knot, column knot]`.
    `spot` holds the numbers of `spot_image`. `rest[row, column]` is what each bin of `bins` pixels has beyond
    those two. It is kept within a small share of them, so that a shape which they miss is subtracted rather
    than taken for the specimen. An empty array stands for a part that is absent.
    """

    shape: tuple[int, int]
    bins: tuple[int, int]
    row_knots: Array
    column_knots: Array
    smooth: Array
    spot: Array
    rest: Array

    @classmethod
    def none(cls, geometry: StageGeometry, grid: Grid, bins: tuple[int, int]) -> "StrayLight":
        """No light yet, with knots that crowd along the Yoneda band and towards the specular rod."""
        shape, incidence = geometry.detector.shape, geometry.incidence
        critical = math.radians(incidence.substrate.critical_angle_deg) / incidence.wavelength_nm
        (horizon, yoneda), (rod, _) = pixel_at(
            geometry.detector, incidence, 0.0, incidence.qz_horizon + np.array([0, critical])
        )
        step = max(bins[0], abs(yoneda - horizon) / _KNOTS_TO_CRITICAL_ANGLE)
        first, last = np.sort(np.round([horizon, horizon + 1.4 * (yoneda - horizon)]))
        rows = _knots(np.arange(first, last + step / 2, step), 2 * step, shape[0])
        columns = _knots(np.array([rod]), 0.6 * geometry.pixels_per_speckle(grid)[1], shape[1])
        rest = np.zeros((shape[0] // bins[0], shape[1] // bins[1]))
        return cls(shape, bins, rows, columns, np.empty(0), np.empty(0), rest)

    def __bool__(self) -> bool:
        return bool(self.smooth.size or self.spot.size)

    def with_smooth(self, level: float) -> "StrayLight":
        """With a flat smooth part, for a fit to start from."""
        size = len(self.row_knots), len(self.column_knots) + 1
        return replace(self, smooth=np.full(size, math.log(level)))

    def without_smooth(self) -> "StrayLight":
        return replace(self, smooth=np.empty(0), rest=self.rest * bool(self.spot.size))

    def shifted(self, first: int, columns: int) -> "StrayLight":
        """The same light on so many `columns` from the pixel `first`, at which a bin begins."""
        old = np.arange(columns // self.bins[1]) + first // self.bins[1]
        known = (old >= 0) & (old < self.rest.shape[1])
        return replace(
            self,
            shape=(self.shape[0], columns),
            column_knots=self.column_knots - first,
            spot=self.spot - first * (np.arange(self.spot.size) == 2),
            rest=self.rest[:, old * known] * known,
        )

    def _splines(self, bins: tuple[int, int]) -> tuple[scipy.sparse.csr_array, ...]:
        """[row, knot] and [column, knot] at the middle of each bin. Tents in rows keep the band's cusp."""
        return tuple(
            BSpline.design_matrix(
                np.arange(size // width) * width + (width - 1) / 2, np.pad(knots, degree, "edge"), degree
            )
            for size, width, knots, degree in zip(
                self.shape, bins, (self.row_knots, self.column_knots), (1, 2), strict=True
            )
        )

    def _smooth_image(self, bins: tuple[int, int]) -> Array:
        rows, columns = self._splines(bins)
        if not self.smooth.size:
            return np.zeros((rows.shape[0], columns.shape[0]))
        return np.exp(rows @ self.smooth @ columns.T)

    def _spot_on_bins(self, spot: Array) -> Array:
        (rows, columns), (down, across) = self.rest.shape, self.bins
        image = spot_image(spot, np.arange(rows * down), np.arange(columns * across))
        return image.reshape(rows, down, columns, across).mean(axis=(1, 3))

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        return self._smooth_image(self.bins), self._spot_on_bins(self.spot)

    @property
    def on_bins(self) -> Array:
        """[row, column] of the binned frames."""
        return self._parts[0] + self._parts[1] + self.rest

    @property
    def leeway(self) -> Array:
        """The expected size of `rest`."""
        return _SMOOTH_ERROR * self._parts[0] + _SPOT_ERROR * self._parts[1]

    def on_pixels(self) -> Array:
        """[row, column] of the unbinned frames."""
        rest = self.rest.repeat(self.bins[0], axis=0).repeat(self.bins[1], axis=1)
        rest = np.pad(rest, [(0, whole - part) for whole, part in zip(self.shape, rest.shape, strict=True)])
        return self._smooth_image((1, 1)) + spot_image(self.spot, *map(np.arange, self.shape)) + rest

    def jacobian(self) -> scipy.sparse.csr_array:
        """[bin, number]: how `on_bins` changes with the numbers of `smooth`, then with those of `spot`."""
        blocks = [scipy.sparse.csr_array((self.rest.size, 0))]
        if self.smooth.size:
            splines = scipy.sparse.kron(*self._splines(self.bins), format="csr")
            blocks.append(scipy.sparse.diags_array(self._parts[0].ravel()) @ splines)
        for step in 1e-5 * np.eye(self.spot.size):
            change = (self._spot_on_bins(self.spot + step) - self._parts[1]) / 1e-5
            blocks.append(scipy.sparse.csr_array(change.reshape(-1, 1)))
        return scipy.sparse.hstack(blocks, format="csr")

    def prior(self) -> tuple[Array, Array]:
        """The Hessian and the gradient of a prior on the numbers of `jacobian`, with a damping of steps."""
        size = self.smooth.size
        hessian, gradient = np.zeros((size + self.spot.size,) * 2), np.zeros(size + self.spot.size)
        if size:
            rows, columns = (np.eye(count) for count in self.smooth.shape)
            down, across = (np.diff(each, 2, axis=0) / _BEND for each in (rows, columns))
            hessian[:size, :size] = np.kron(down.T @ down, columns) + np.kron(rows, across.T @ across)
            gradient[:size] = hessian[:size, :size] @ self.smooth.ravel()
        steps = np.concatenate([np.full(size, 30.0), _SPOT_STEPS[: self.spot.size]])
        return hessian + np.diag(steps**-2), gradient

    def moved(self, numbers: Array, rest: Array) -> "StrayLight":
        """After a step in the numbers of `jacobian` and in `rest`. Brightness changes as predicted."""
        relative, spot = np.split(numbers, [self.smooth.size])
        smooth = self.smooth + np.log1p(np.clip(relative, -0.8, 10)).reshape(self.smooth.shape)
        spot = self.spot + np.clip(spot, -_SPOT_STEPS[: spot.size], _SPOT_STEPS[: spot.size])
        spot[5:] = np.clip(spot[5:], *_TAIL_RANGE)
        return replace(self, smooth=smooth, spot=spot, rest=self.rest + rest)


_TAIL_RANGE = (math.log(0.8), math.log(30))


def _knots(middle: Array, step: float, size: int) -> Array:
    """`middle`, and knots ever further apart on both sides of it, from the first pixel to the last."""
    far = size + np.abs(middle).max()
    away = np.cumsum(step * _KNOT_GROWTH ** np.arange(math.ceil(math.log(far / step + 1, _KNOT_GROWTH)) + 1))
    knots = np.concatenate([middle[0] - away[::-1], middle, middle[-1] + away])
    return np.concatenate([[0], knots[(knots > 0.5) & (knots < size - 1.5)], [max(size - 1, 1)]])


def spot_image(spot: Array, rows: Array, columns: Array) -> Array:
    """A peak that is a product of two profiles, each anything from a Lorentzian to a Gaussian.

    `spot` is the logarithm of its height; its row and column; and, for rows and for columns, the logarithms
    of its half width and of the power by which its tails fall. With no numbers, the image is dark.
    """
    if not spot.size:
        return np.zeros((len(rows), len(columns)))
    down, across = (
        (1 + (2 ** (1 / power) - 1) * ((at - middle) / width) ** 2) ** -power
        for at, middle, width, power in zip(
            (rows, columns), spot[1:3], np.exp(spot[3:5]), np.exp(spot[5:7]), strict=True
        )
    )
    return math.exp(spot[0]) * np.outer(down, across)


def find_specular_beam(mean: Array, spikes: Mask, geometry: StageGeometry, grid: Grid, noise: float) -> Array:
    """The numbers of `spot_image` for the specular beam in a mean frame, or none if it is not there.

    The specimen's own rod is brightest at about the same place, but no specimen within the bounds gives a
    peak that is much narrower than a speckle.

    Args:
        mean: [row, column] of the upright detector, NaN where there are no data.
        spikes: The pixels that stand far above their neighbours. One that stands alone is no beam.
        geometry: That of the series.
        grid: It holds the specimen's bounds.
        noise: What one photon adds to the mean.
    """
    incidence, speckle = geometry.incidence, geometry.pixels_per_speckle(grid)
    expected = pixel_at(geometry.detector, incidence, 0.0, incidence.qz_specular)
    reach = math.radians(_SPOT_SEARCH_DEG) * geometry.detector.distance_mm / geometry.pixel_mm + 3
    rows, columns = (
        np.abs(np.arange(size) - at) <= far for size, at, far in zip(mean.shape, expected, reach, strict=True)
    )
    if spikes.any():
        close, around = (scipy.ndimage.median_filter(np.nan_to_num(mean), size) for size in (3, 7))
        mean = np.where(spikes & (close < 2 * around), np.nan, mean)
    near = np.where(rows[:, None] & columns & np.isfinite(mean), mean, 0)
    if not near.max() > 100 * noise or speckle.min() < 2:
        return np.empty(0)
    peak = np.unravel_index(near.argmax(), near.shape)
    # Bernstein's inequality bounds how fast a band-limited intensity can fall from its peak. Beside a
    # beamstop the brightest pixel is on a flank, and no peak; but a saturated core may be masked.
    away, across = max(1, round(speckle[1] / 5)), max(3, round(0.7 * speckle[1]))
    line = np.pad(np.isfinite(mean[peak[0]]), away + across)[peak[1] : peak[1] + 2 * (away + across) + 1]
    if not (line[: across + 1].any() and line[-across - 1 :].any()):
        return np.empty(0)
    beside = [mean[peak[0], at] for at in (peak[1] - away, peak[1] + away) if 0 <= at < mean.shape[1]]
    beside = [value for value in beside if np.isfinite(value)] or [near.max()]
    if 1 - np.mean(beside) / near.max() < min(1.2 * math.sin(np.pi * away / speckle[1]) ** 2, 0.9):
        return np.empty(0)
    half = np.maximum(np.ceil([0.4, 0.7] * speckle), 4).astype(int)
    rows, columns = (
        np.arange(max(at - h, 0), min(at + h + 1, size))
        for at, h, size in zip(peak, half, mean.shape, strict=True)
    )
    window = mean[np.ix_(rows, columns)] / near.max()
    known, floor = np.isfinite(window), 1e-6 + noise / near.max()
    v, u = np.meshgrid((rows - peak[0]) / half[0], (columns - peak[1]) / half[1], indexing="ij")
    terms = np.stack([v**0, v, u, v * v, u * u], axis=-1)

    def misfit(numbers: Array) -> Array:
        model = spot_image(numbers[:7], rows, columns) + np.exp(terms @ numbers[7:])
        ratio = (model + floor) / (np.maximum(window, 0) + floor)
        return np.concatenate([np.log(ratio[known]), 0.3 * (numbers[5:7] - math.log(2))])

    rim = max(float(np.median(window[known])), floor)
    narrow = np.log(np.maximum([0.1, 0.2] * speckle, 1.0))
    start = np.array([0, *peak, *narrow - 0.5, *np.log([2, 2]), math.log(rim), 0, 0, 0, 0])
    low = [-20, *np.subtract(peak, 2), -2, -2, *[_TAIL_RANGE[0]] * 2, -30, -5, -5, -5, -5]
    high = [3, *np.add(peak, 2), *narrow, *[_TAIL_RANGE[1]] * 2, 3, 5, 5, 2, 2]
    found = scipy.optimize.least_squares(misfit, start, bounds=(low, high), loss="soft_l1", f_scale=0.2).x
    found[0] += math.log(near.max())
    return found[:7]
