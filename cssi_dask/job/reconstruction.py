"""The `[reduction]` and `[reconstruction]` tables."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from cssi_dask.job.table import Table
from cssi_dask.limits import MAX_SEEDS


class ReductionTable(Table):
    """Keys left at None take the method's own values."""

    method: Literal["planes", "six_psf"] = "planes"
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_iterations: Annotated[int, Field(ge=1, le=100_000)] | None = None
    frames_per_task: PositiveInt | None = None


class ReconstructionTable(Table):
    seeds: Annotated[int, Field(ge=1, le=MAX_SEEDS)] = 8
    seed: NonNegativeInt = 0
    recipe: Literal["default", "paper"] = "default"
    grid_refinement: Annotated[float, Field(ge=1, le=4)] = 1.5
    cycles: Annotated[int, Field(ge=1, le=10_000)] | None = None
