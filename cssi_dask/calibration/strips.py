"""A strip of the frames along the specular rod, on which the geometry of a wide specimen is fitted.

The incident angle and the horizon take many rounds to find, and need no detail in plane. A strip a fifth as
wide needs a fifth of the frames too. The whole frames are then fitted in the geometry that it gave.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cssi_dask.calibration.correction import Calibration
from cssi_dask.calibration.fit.fit_state import SeriesFit, Surveyed
from cssi_dask.phasing.steps.regridding import resampled
from cssi_dask.physics.grid import Grid

_NARROWEST, WIDEST_UNSTRIPPED = 24, 47
"""Voxels across the specimen."""
_WIDENING, _WIDEST_SHARE = 1.7, 0.8
_FRAMES_PER_VOXEL, _FEWEST_FRAMES = 2, 72
_LEAST_SEEN = 0.7
"""A strip is of no use if a beamstop or the detector's edge leaves less of one side of it."""
_MOST_SHIFT = 0.4
"""Of the centre, over a strip's width. A fit that has moved it by half the width is taken to be lost."""


@dataclass(frozen=True)
class Strip:
    """The `columns` of each series' upright frames, and the unrefined `grid` that reaches as far."""

    columns: tuple[range, ...]
    grid: Grid

    @classmethod
    def whole(cls, series: Sequence[Surveyed], grid: Grid) -> "Strip":
        return cls(tuple(each.columns for each in series), grid)


def narrowest_strip(surveyed: Calibration, grid: Grid) -> Strip | None:
    """About the rod as surveyed, in frames whose unrefined `grid` this is. None if it would save little."""
    series, fits = surveyed.series, surveyed.state.series
    # Rescattering needs the solid outline.
    if grid.width <= WIDEST_UNSTRIPPED or series[0].geometry.contrast:
        return None
    width = float(_NARROWEST)
    while width < _WIDEST_SHARE * grid.width:
        found = [
            _columns_within(*each, 0.5 * width / grid.diameter_nm) for each in zip(series, fits, strict=True)
        ]
        if all(columns for columns, _ in found):
            reach = max(q_par for _, q_par in found)
            coarse = Grid.covering(grid.diameter_nm, grid.height_nm, reach, 0.5 / grid.layer_nm)
            worth_it = coarse.width < _WIDEST_SHARE * grid.width
            return Strip(tuple(columns for columns, _ in found), coarse) if worth_it else None
        width *= _WIDENING
    return None


def _columns_within(series: Surveyed, fit: SeriesFit, reach: float) -> tuple[range, float]:
    """The pixels of whole bins out to this q_x, and their largest q in plane. None, if they will not do."""
    geometry, seen = series.geometry.moved(fit.offsets).binned(series.bins), np.isfinite(series.mean)
    qx, qy, _ = geometry.detector.q(geometry.incidence)
    inside = np.flatnonzero(np.abs(qx).max(axis=0) <= reach)
    step = float(np.abs(np.diff(qx, axis=1)).max(initial=0))
    shift = abs(fit.offsets.get("center_column_mm", 0)) / geometry.pixel_mm[1]
    too_narrow = shift > _MOST_SHIFT * len(inside)
    if too_narrow or np.count_nonzero(seen[:, inside].any(axis=0)) * step < _LEAST_SEEN * reach:
        return range(0), 0.0
    columns = range(int(inside[0]) * series.bins[1], int(inside[-1] + 1) * series.bins[1])
    return columns, float(np.hypot(qx, qy)[:, inside][seen[:, inside]].max())


def on_strip(
    calibration: Calibration, whole: Sequence[Surveyed], strip: Strip, refinement: float
) -> Calibration:
    """All that is known so far, on another strip of the `whole` frames."""
    grid, state = strip.grid.refined(refinement), calibration.state
    most = max(_FEWEST_FRAMES, _FRAMES_PER_VOXEL * strip.grid.width)
    series = tuple(each.strip(columns, most) for each, columns in zip(whole, strip.columns, strict=True))
    fits = tuple(
        replace(
            fit, stray_light=fit.stray_light.shifted(new.first_column - old.first_column, len(new.columns))
        )
        for fit, old, new in zip(state.series, calibration.series, series, strict=True)
    )
    density = resampled(state.density, calibration.grid, grid) if state.density.size else state.density
    state = replace(state, density=density.astype(np.float32), series=fits, rounds=(), last_step=np.empty(0))
    return Calibration(series, grid, state, calibration.notes)
