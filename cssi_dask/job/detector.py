"""The `[detector]` table. A series may override any of its keys in `[series.detector]`."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from cssi_dask.errors import InputError
from cssi_dask.job.table import AnchoredPath, Table
from cssi_dask.physics.detector import Detector, IndexDirection

_Pixels = Annotated[float, Field(ge=-1e7, le=1e7)]


class MaskTable(Table):
    file: AnchoredPath
    bad: Literal["nonzero", "zero"]


class DetectorTable(Table):
    """Any key may be left to the series, so what is required is checked once the two are merged."""

    distance_mm: PositiveFloat | None = None
    pixel_size_um: PositiveFloat | tuple[PositiveFloat, PositiveFloat] | None = None
    center_px: tuple[_Pixels, _Pixels] | None = None
    center_on: Literal["direct_beam", "horizon"] = "direct_beam"
    up: IndexDirection | None = None
    right: IndexDirection | None = None
    shape: tuple[PositiveInt, PositiveInt] | None = None
    mask: MaskTable | None = None

    def overridden(self, other: "DetectorTable | None") -> "DetectorTable":
        return (
            self.model_copy(update={key: getattr(other, key) for key in other.model_fields_set})
            if other
            else self
        )

    def detector(self, shape: tuple[int, int], incident_angle_deg: float) -> Detector:
        """Where the pixels of frames of this shape lie."""
        size = self.pixel_size_um
        if not (self.distance_mm and size and self.center_px and self.up and self.right):
            required = ("distance_mm", "pixel_size_um", "center_px", "up", "right")
            missing = [f"detector.{key}" for key in required if getattr(self, key) is None]
            why = "" if self.up and self.right else " A wrong guess of up or right would mirror the specimen."
            raise InputError(
                f"{' and '.join(missing)} must be given in [detector] or [series.detector].{why}"
            )
        if self.up[1:] == self.right[1:]:
            raise InputError(
                f'detector.up = "{self.up}" and detector.right = "{self.right}" name the same axis. '
                "One must be along rows and the other along columns."
            )
        if self.shape not in (None, shape):
            raise InputError(f"detector.shape is {self.shape}, but the frames are {shape}. Remove the key.")
        return Detector.facing(
            shape=shape,
            distance_mm=self.distance_mm,
            pixel_size_um=size if isinstance(size, tuple) else (size, size),
            center_px=self.center_px,
            up=self.up,
            right=self.right,
            dip_deg=incident_angle_deg if self.center_on == "direct_beam" else 0.0,
        )
