"""Find the spot of an unscattered beam in a frame, and tell it from speckle, hot pixels and a beamstop's rim.

Images are [row, column], with NaN where a pixel is masked. Positions and widths are in pixels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cssi_dask.arrays import Array, Mask

_CANDIDATES = 40
_WIDEST_PX = 60
_LEAST_CONTRAST = 4.0
_FEWEST_PHOTONS = 30
_SHADOW_DEPTH = 8.0
_AROUND = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)


@dataclass(frozen=True, eq=False)
class Spot:
    """A compact peak. `center`, `uncertainty` and `width` (at half height) are each (row, column).

    `contrast` is its peak over the brightest part of a ring around it. A `cut` spot touches a mask, a shadow
    or the frame's edge, so its true centre may be hidden.
    """

    center: Array
    uncertainty: Array
    width: Array
    peak: float
    contrast: float
    cut: bool


def photon_size(image: Array) -> float:
    """What one photon adds to a pixel, judged from the image's own noise: the variance over the mean."""
    sample = image[:: max(1, image.size // 2**16)]
    levels = np.unique(sample[np.isfinite(sample)])
    step = float(np.diff(levels).min()) if len(levels) > 1 else 1.0
    rough, level = np.diff(sample, 4, axis=1), ndimage.uniform_filter1d(np.nan_to_num(sample), 5)[:, 2:-2]
    lit = np.isfinite(rough) & (level > 2 * step)
    if lit.sum() < 50:
        return step
    # A fourth difference has 70 times the variance, and the median of a squared normal is 0.455.
    return max(step, float(np.median(rough[lit] ** 2 / level[lit])) / (70 * 0.455))


def without_spikes(image: Array, photon: float) -> Array:
    """The image with NaN for hot pixels, zingers and thin tracks."""
    filled = _fill_from_neighbours(image)
    usual = ndimage.median_filter(np.nan_to_num(filled), 3, mode="mirror")
    return np.where(image > 2 * usual + 6 * np.sqrt(photon * (usual + photon)), np.nan, image)


def beamstop(upright: Array, photon: float) -> Mask:
    """The shadow of an unmasked beamstop on the rod: a dark run that cuts off a row's brightest part."""
    dark = _shadows(upright, photon, (1, max(3, upright.shape[1] // 4)))
    runs, _ = ndimage.label(dark, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    brightest = np.nan_to_num(upright).argmax(axis=1)[:, None]
    beside = runs[np.abs(np.arange(upright.shape[1]) - brightest) <= 2]
    return np.asarray(ndimage.binary_dilation(dark & np.isin(runs, beside)))


def _shadows(image: Array, photon: float, size: tuple[int, int]) -> Mask:
    """Pixels far darker than what encloses them, as behind a beamstop of up to `size` pixels."""
    enclosing = ndimage.grey_closing(np.nan_to_num(image), size, mode="mirror")
    return np.asarray(enclosing > _SHADOW_DEPTH * (image + 2 * photon))


def find_spots(image: Array, low: Array, high: Array, photon: float) -> list[Spot]:
    """The spots between the pixels `low` and `high`, each (row, column), the brightest first."""
    low, high = np.maximum(np.ceil(low), 0).astype(int), np.minimum(high + 1, image.shape).astype(int)
    if np.any(low >= high):
        return []
    corner, end = np.maximum(low - 2 * _WIDEST_PX, 0), high + 2 * _WIDEST_PX
    image = _fill_from_neighbours(image[corner[0] : end[0], corner[1] : end[1]].astype(float))
    known = np.nan_to_num(image)
    peaks = np.argwhere((known == ndimage.maximum_filter(known, 3)) & (known > 5 * photon))
    peaks = peaks[np.all((peaks + corner >= low) & (peaks + corner < high), axis=1)]
    # Ranked by their second brightest neighbour, so that no number of hot pixels crowds a real spot out.
    around = np.sort(np.pad(known, 1)[tuple((peaks[:, None] + np.argwhere(_AROUND)).T)], axis=0)
    spots: list[Spot] = []
    for peak in peaks[np.argsort(-around[-2])[:_CANDIDATES]]:
        if not any(np.all(np.abs(peak + corner - spot.center) <= spot.width) for spot in spots):
            spots += filter(None, [_spot_at(image, peak, corner, photon)])
    # Beside brighter light that is no spot, such as a beamstop's rim, a faint spot is not the beam.
    spots = [spot for spot in spots if spot.peak >= around[-4].max()]
    return sorted(spots, key=lambda spot: -spot.peak)


def _fill_from_neighbours(image: Array) -> Array:
    """Lone masked pixels take the mean of their neighbours. Gaps and beamstops stay NaN."""
    valid = np.isfinite(image)
    count = ndimage.correlate(valid.astype(np.int8), _AROUND.astype(np.int8), mode="constant")
    lone = ~valid & (count >= 7)
    if not lone.any():
        return image
    total = ndimage.correlate(np.nan_to_num(image), _AROUND.astype(float), mode="constant")
    return np.where(lone, total / np.maximum(count, 1), image)


def _spot_at(image: Array, peak: Array, corner: Array, photon: float) -> Spot | None:
    patch = _patch(image, peak, np.array([2 * _WIDEST_PX] * 2))
    middle = 2 * _WIDEST_PX
    flat, _ = ndimage.label(patch == patch[middle, middle])  # A saturated spot has a flat top.
    peak = peak + np.rint(np.argwhere(flat == flat[middle, middle]).mean(axis=0)).astype(int) - middle
    patch = _patch(image, peak, np.array([middle] * 2))
    top = float(patch[middle, middle])
    arms = [patch[middle::step, middle] for step in (1, -1)] + [
        patch[middle, middle::step] for step in (1, -1)
    ]
    reach = np.array([np.argmin(arm > top / 2) for arm in arms])  # the first pixel under half the height
    if not 0 < reach.min() <= reach.max() < _WIDEST_PX / 2:
        return None
    hidden = any(np.isnan(arm[: n + 1]).any() for arm, n in zip(arms, reach, strict=True))
    halves = [
        n - (top / 2 - arm[n]) / (arm[n - 1] - arm[n]) if np.isfinite(arm[n]) else n
        for arm, n in zip(arms, reach, strict=True)
    ]
    width = np.reshape(halves, (2, 2)).sum(axis=1)

    # A beam has wings, which fall away on every side. A hot pixel, or a clump of them, has none.
    inner, outer = (np.array([arm[k * n] for arm, n in zip(arms, reach, strict=True)]) for k in (1, 2))
    wings = ~(inner - 1.4 * outer < 2 * np.sqrt(photon * (inner + outer + photon)))
    if not wings.all():
        return None

    radius = np.ceil(2 * width).astype(int) + 1
    patch = _patch(image, peak, radius)
    ring = np.concatenate([patch[0], patch[1:-1, -1], patch[-1, ::-1], patch[-2:0:-1, 0]])
    if np.isnan(ring).mean() > 0.6:
        return None
    ring = ndimage.median_filter(ring[np.isfinite(ring)], 3, mode="wrap")
    contrast, floor = top / (float(ring.max()) + photon), float(np.median(ring))
    if contrast < _LEAST_CONTRAST:
        return None

    excess = np.nan_to_num(patch - floor)
    foot = max(0.05 * top, float(ring.max()) - floor)
    (center, mass, spread), (core, _, _) = (_centroid(excess, radius, level) for level in (foot, 0.4 * top))
    if mass < _FEWEST_PHOTONS * photon or np.any(np.abs(center) > width / 2 + 0.5):
        return None
    # A lopsided spot has no one centre, and a narrow one is placed no better than its pixels allow.
    systematic = np.sqrt((center - core) ** 2 / 4 + (0.025 * width) ** 2 + (0.2 / np.maximum(width, 1)) ** 2)
    uncertainty = np.sqrt(systematic**2 + spread * photon / mass)
    cut = hidden or _beside_shadow(image, peak, photon)
    return Spot(peak + corner + center, uncertainty, width, top, contrast, cut)


def _patch(image: Array, center: Array, radius: Array) -> Array:
    """The pixels within `radius` of `center`, with NaN beyond the image's edges."""
    low, high = center - radius, center + radius + 1
    inside = image[max(low[0], 0) : high[0], max(low[1], 0) : high[1]]
    margins = np.maximum([-low, high - image.shape], 0).T
    return np.pad(inside, margins, constant_values=np.nan)


def _centroid(excess: Array, middle: Array, level: float) -> tuple[Array, float, Array]:
    """Of the connected light above `level`: its place from `middle`, its sum, and its variance."""
    labels, _ = ndimage.label(excess >= min(level, excess[tuple(middle)]))
    own = labels == labels[tuple(middle)]
    places, weights = np.argwhere(own) - middle, excess[own] - 0.5 * min(level, excess[tuple(middle)])
    center = np.average(places, axis=0, weights=weights)
    return center, float(excess[own].sum()), np.average((places - center) ** 2, axis=0, weights=weights)


def _beside_shadow(image: Array, peak: Array, photon: float) -> bool:
    """Light that leaks past a beamstop is brightest at the very edge of the shadow.

    The gap between a narrow beam and other light is dark too, so only what is dark on one side counts.
    """
    middle, near = _WIDEST_PX, np.indices((5, 5)).reshape(2, -1) - 2
    patch = _patch(image, peak, np.array([middle] * 2))
    dark = _shadows(patch, photon, (_WIDEST_PX, _WIDEST_PX))[tuple(middle + near)]
    level = np.log(np.maximum(patch, 0) + 2 * photon)
    # A centroid clings to the brightest pixel's middle. The top of a parabola in the logarithm does not.
    before, top, after = (
        level[middle + step * np.array([1, 0]), middle + step * np.array([0, 1])] for step in (-1, 0, 1)
    )
    offset = np.nan_to_num((after - before) / (2 * np.maximum(2 * top - before - after, 1e-9)))
    opposite = ndimage.map_coordinates(level, middle + 2 * offset.clip(-0.5, 0.5)[:, None] - near, order=1)
    alike = opposite - level[tuple(middle + near)] < np.log(_SHADOW_DEPTH / 2)
    return bool(np.sum(dark & ~alike) >= 3)
