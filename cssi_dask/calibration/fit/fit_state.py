"""What the joint fit is given of each series, and the values that it finds."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cssi_dask.arrays import Array, Mask
from cssi_dask.calibration.fit.stage_geometry import OFFSETS, StageGeometry
from cssi_dask.calibration.fit.stray_light_model import StrayLight
from cssi_dask.physics.grid import Grid

QUANTITIES = (*OFFSETS, "flux", "rotation", "background")
"""All that can be fitted beside the density, by the names that a job uses."""

HELD_OUT_EVERY = 8
MOST_FITTED_BINS = 2**24
_MOST_FITTED_FRAMES = 1024
BINS_PER_CHUNK = 2**22
_FEWEST_TO_HOLD_OUT = 24


class Chunk(NamedTuple):
    """Some frames of one series, by their places in it."""

    series: int
    frames: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Surveyed:
    """One series as stated, with what its survey found. Images are those of the upright detector.

    `geometry` is that of the unbinned pixels. `mean[row, column]` is the mean of the frames in `bins`, NaN
    where there are no data, and `recorded[frame]` is false for blank frames. `photon` and `dark_variance` are
    those of `survey.noise_of`. Series with one `detector_name` have one detector that was not moved between
    them. `hot_pixels` and `specular_core` mark unbinned pixels that no frame is believed at, and
    `zingers` counts the other spikes. A `strip` of the frames begins at `first_column`, and no more than
    `most_frames` of it are fitted.
    """

    geometry: StageGeometry
    bins: tuple[int, int]
    phi_deg: Array
    recorded: Mask
    mean: Array
    photon: float
    dark_variance: float
    detector_name: str
    hot_pixels: Mask
    specular_core: Mask
    zingers: int
    first_column: int = 0
    most_frames: int = _MOST_FITTED_FRAMES

    @property
    def columns(self) -> range:
        """Those of the stored frames that it describes."""
        return range(self.first_column, self.first_column + self.geometry.detector.shape[1])

    def strip(self, columns: range, most_frames: int) -> "Surveyed":
        """Of the whole frames, only these `columns`, which begin and end with a bin."""
        if columns == self.columns:
            return self
        pixels, width = slice(columns.start, columns.stop), self.bins[1]
        return replace(
            self,
            geometry=replace(self.geometry, detector=self.geometry.detector.cropped(slice(None), pixels)),
            mean=self.mean[:, columns.start // width : columns.stop // width],
            hot_pixels=self.hot_pixels[:, pixels],
            specular_core=self.specular_core[:, pixels],
            first_column=columns.start,
            most_frames=most_frames,
        )

    @property
    def left_out(self) -> Mask:
        return self.hot_pixels | self.specular_core

    def stray_pixels(self) -> str:
        """In words, those that cannot be the specimen's; or nothing."""
        counts = {"zinger": self.zingers, "hot pixel": int(self.hot_pixels.sum())}
        found = [f"{count} {name}{'s' * (count > 1)}" for name, count in counts.items() if count]
        if core := self.specular_core.sum():
            found.append(f"the specular beam ({core} pixels)")
        return ", ".join(found)

    @property
    def photon_in_bin(self) -> float:
        """What one photon adds to the mean of a bin."""
        return self.photon / (self.bins[0] * self.bins[1])

    @cached_property
    def fitted(self) -> Array:
        """The frames that the density and the geometry are fitted to. Their number is bounded."""
        frames = np.flatnonzero(self.recorded)
        if len(frames) >= _FEWEST_TO_HOLD_OUT:
            # Frames half a turn apart see nearly the same plane, so they are not held out together.
            half_turn = ((self.phi_deg[frames] - self.phi_deg[frames].min() + 1e-6) // 180 % 2).astype(int)
            rank = np.where(half_turn, np.cumsum(half_turn), np.cumsum(1 - half_turn) + HELD_OUT_EVERY // 2)
            frames = frames[rank % HELD_OUT_EVERY != 0]
        return spread_over(frames, self._most_frames)

    @property
    def _most_frames(self) -> int:
        return int(np.clip(MOST_FITTED_BINS // self.mean.size, 32, self.most_frames))

    @property
    def fitted_last(self) -> Array:
        """Those of the last round: all, if they are few enough."""
        return np.flatnonzero(self.recorded) if self.recorded.sum() <= self._most_frames else self.fitted

    @property
    def held_out(self) -> Array:
        """The other frames. Until the last round, only their own flux and rotation are fitted."""
        return np.setdiff1d(np.flatnonzero(self.recorded), self.fitted)

    def chunks(self, number: int, frames: Array) -> list[Chunk]:
        """These frames in an even number of chunks, whatever the cluster, so that sums are repeatable."""
        count = min(2 * -(-len(frames) * self.mean.size // (2 * BINS_PER_CHUNK)), len(frames))
        ends = np.linspace(0, len(frames), count + 1).astype(int)
        return [Chunk(number, tuple(frames[start:stop].tolist())) for start, stop in pairwise(ends)]


def spread_over(frames: Array, most: int) -> Array:
    """At most this many of the frames, evenly spread."""
    count = min(most, len(frames))
    return frames[((np.arange(count) + 0.5) * len(frames) / max(count, 1)).astype(int)]


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """What is fitted of one series: its `Offsets`, each frame's flux and rotation, and its stray light."""

    offsets: Mapping[str, float]
    flux: Array
    rotation_error_deg: Array
    stray_light: StrayLight

    @classmethod
    def as_stated(cls, series: Surveyed, grid: Grid) -> "SeriesFit":
        frames = len(series.phi_deg)
        return cls({}, np.ones(frames), np.zeros(frames), StrayLight.none(series.geometry, grid, series.bins))


class Round(NamedTuple):
    """One Gauss-Newton step: the misfit after it, the density's change and drift, and what it set free."""

    unexplained: float
    noise: float
    change: float
    drift: float
    freed: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FitState:
    """All that the fit carries from round to round. `density[z, y, x]` is empty before the first phasing.

    `free` names the `QUANTITIES` that are being fitted. `unexplained` is the share of the amplitude in the
    frames that the model misses, beyond noise; it sets how much of a residual counts as an outlier. `rounds`
    are those since the density was phased, and `last_step` is the latest one's step, if it can be used again.
    """

    density: Array
    series: tuple[SeriesFit, ...]
    free: frozenset[str] = frozenset()
    unexplained: float = 0.0
    rounds: tuple[Round, ...] = ()
    last_step: Array = field(default_factory=lambda: np.empty(0))

    def holding(self, quantities: Collection[str]) -> "FitState":
        """With these quantities back at their stated values, and no longer free."""
        names = {name for quantity in quantities for name in OFFSETS.get(quantity, ())}
        series = tuple(
            SeriesFit(
                {name: value for name, value in fit.offsets.items() if name not in names},
                np.ones_like(fit.flux) if "flux" in quantities else fit.flux,
                fit.rotation_error_deg * ("rotation" not in quantities),
                fit.stray_light.without_smooth() if "background" in quantities else fit.stray_light,
            )
            for fit in self.series
        )
        return replace(self, series=series, free=self.free - set(quantities), last_step=np.empty(0))
