"""The `[[series]]` tables: one rotation series for each incident angle."""

from typing import Annotated, Literal

from pydantic import Field

from cssi_dask.job.detector import DetectorTable
from cssi_dask.job.table import AnchoredPath, Table
from cssi_dask.limits import MAX_FRAMES


class AngleRange(Table):
    start: float
    step: float
    count: Annotated[int, Field(ge=1, le=MAX_FRAMES)] | None = None


class SeriesTable(Table):
    """A series with no `frames` is simulated."""

    incident_angle_deg: Annotated[float, Field(gt=0, lt=45)]
    frames: AnchoredPath | None = None
    rotation_deg: AngleRange | Annotated[tuple[float, ...], Field(min_length=1, max_length=MAX_FRAMES)]
    rotation_sense: Literal["clockwise", "counterclockwise"]
    detector: DetectorTable | None = None
