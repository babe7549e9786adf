"""The findings that `cssi check` prints and `cssi run` warns of."""

from typing import TYPE_CHECKING

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.physics.findings import Finding, judge, of_series
from cssi_dask.physics.landmarks import misplaced
from cssi_dask.pipeline.sources import Series

if TYPE_CHECKING:
    from cssi_dask.pipeline.experiment import Experiment

_GLIMPSED_FRAMES = 8
_GLIMPSED_PIXELS = 2**25


def findings(experiment: "Experiment") -> list[Finding]:
    """About the files, the geometry, and whether the two agree."""
    bounds, scans = experiment.job.specimen, experiment.scans()
    found = [Finding("warning", "files", text) for series in experiment.series for text in series.warnings]
    for series, scan in zip(experiment.series, scans, strict=True):
        if series.source:
            faults = misplaced(scan, glimpse(series), bounds.diameter_nm)
            found += [of_series(fault, series.number, len(scans)) for fault in faults]
    return found + judge(scans, bounds.diameter_nm, bounds.height_nm)


def glimpse(series: Series) -> Array:
    """The mean of a few frames from across a measured series; NaN where none of them has data."""
    shape, frames = series.header.detector.shape, len(series.header.rotation_deg)
    pixels = shape[0] * shape[1] * series.header.bin_size
    count = int(np.clip(_GLIMPSED_PIXELS // pixels, 1, _GLIMPSED_FRAMES))
    total, seen = np.zeros(shape), np.zeros(shape, np.uint8)
    for index in np.unique((2 * np.arange(count) + 1) * frames // (2 * count)):
        frame = series.read(index)
        total += np.nan_to_num(frame)
        seen += np.isfinite(frame)
    return np.divide(total, seen, out=np.full(shape, np.nan), where=seen > 0)
