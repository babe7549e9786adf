"""Opening one `[[series]]` table: its frames' headers, its angles, its geometry and its mask."""

from dataclasses import dataclass

import numpy as np

from cssi_dask.arrays import Array, Mask
from cssi_dask.errors import InputError
from cssi_dask.formats.frames import FrameSource, open_frames
from cssi_dask.formats.masks import read_mask
from cssi_dask.job.detector import DetectorTable
from cssi_dask.job.job import Job
from cssi_dask.job.series import AngleRange, SeriesTable
from cssi_dask.limits import MAX_PIXELS_PER_FRAME
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.dwba import Incidence
from cssi_dask.storage.series import SeriesHeader


@dataclass(frozen=True, eq=False)
class Series:
    """A series that is ready to be imported from `source`, or to be simulated if it has none."""

    number: int
    header: SeriesHeader
    source: FrameSource | None
    warnings: tuple[str, ...] = ()


def open_series(job: Job, number: int, incidence: Incidence) -> Series:
    table = job.series[number]
    settings = job.detector_of(table)
    source = open_frames(str(table.frames)) if table.frames else None
    shape = source.shape if source else settings.shape
    if shape is None:
        raise InputError("detector.shape is missing. A simulation needs it, as [rows, columns].")
    if shape[0] * shape[1] > MAX_PIXELS_PER_FRAME:
        raise InputError(f"detector.shape {shape} is over the limit of {MAX_PIXELS_PER_FRAME:,} pixels.")
    detector = settings.detector(shape, incidence.angle_deg)
    rotation_deg = _rotations(table, source)
    usable = _usable(settings, detector)
    if source:
        _require_signal(source, usable)
    header = SeriesHeader(incidence, detector, usable, rotation_deg, table.rotation_sense == "clockwise")
    return Series(number, header, source, source.warnings if source else ())


def _rotations(table: SeriesTable, source: FrameSource | None) -> Array:
    given = table.rotation_deg
    if isinstance(given, AngleRange):
        if given.count is None and source is None:
            raise InputError("rotation_deg.count is missing. A simulation needs it.")
        angles = given.start + given.step * np.arange(given.count or (source.count if source else 0))
    else:
        angles = np.array(given, dtype=float)
    if source and len(angles) != source.count:
        raise InputError(
            f"rotation_deg gives {len(angles)} angles, but {source.name} has {source.count} frames. "
            "Give one angle for each frame."
        )
    if np.ptp(angles) == 0:
        raise InputError("rotation_deg gives one angle only. A 3-D density needs the specimen to turn.")
    return angles


def _usable(settings: DetectorTable, detector: Detector) -> Mask:
    usable = detector.above_horizon()
    if not usable.any():
        raise InputError(
            "every pixel of the detector is at or under the horizon. "
            "Check detector.center_px, detector.center_on and detector.up."
        )
    if settings.mask:
        bad = read_mask(str(settings.mask.file), settings.mask.bad)
        if bad.shape != detector.shape:
            raise InputError(
                f"the mask {settings.mask.file} has shape {bad.shape}, but the frames have {detector.shape}. "
                "Give a mask of the frames' shape."
            )
        usable &= ~bad
        if not usable.any():
            raise InputError(
                f"the mask {settings.mask.file} hides every pixel above the horizon. "
                f'Is detector.mask.bad = "{settings.mask.bad}" the wrong way round?'
            )
    if min(usable.any(axis=0).sum(), usable.any(axis=1).sum()) < 2:
        raise InputError(
            "only one line of pixels is usable. Check detector.center_px, detector.up and the mask."
        )
    return usable


def _require_signal(source: FrameSource, usable: Mask) -> None:
    """Usually the first frame settles it."""
    stride = max(1, source.count // 16)
    for first in range(stride):
        for index in range(first, source.count, stride):
            data, flagged = source.read(index, index + 1)
            if np.any((data > 0) & ~flagged & usable):
                return
    raise InputError(
        f"the frames in {source.name} have no counts: every usable pixel above the horizon is zero or "
        "flagged. Check that this is the right file, and detector.up, detector.center_px and the mask."
    )
