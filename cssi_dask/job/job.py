"""A whole job file."""

import os
from pathlib import Path
from typing import Annotated, Any, Self

import tomli_w
from pydantic import Field, model_validator

from cssi_dask.job.cluster import ClusterTable
from cssi_dask.job.detector import DetectorTable
from cssi_dask.job.reconstruction import ReconstructionTable, ReductionTable
from cssi_dask.job.sample import BeamTable, SpecimenTable, SubstrateTable
from cssi_dask.job.series import SeriesTable
from cssi_dask.job.simulation import SimulationTable
from cssi_dask.job.table import AnchoredPath, Table, read_toml, validate


class Job(Table):
    """The validated tables of a job file, with every path made absolute."""

    output: AnchoredPath
    beam: BeamTable
    substrate: SubstrateTable
    specimen: SpecimenTable
    detector: DetectorTable = DetectorTable()
    series: Annotated[tuple[SeriesTable, ...], Field(min_length=1, max_length=64)]
    simulation: SimulationTable | None = None
    reduction: ReductionTable = ReductionTable()
    reconstruction: ReconstructionTable = ReconstructionTable()
    cluster: ClusterTable = ClusterTable()

    @model_validator(mode="after")
    def _check_source_of_frames(self) -> Self:
        for number, series in enumerate(self.series):
            if series.frames is None and self.simulation is None:
                raise ValueError(f"series[{number}].frames is missing. Add it, or a [simulation] table")
            if series.frames is not None and self.simulation is not None:
                raise ValueError(f"series[{number}].frames and [simulation] both give frames. Remove one")
        return self

    def detector_of(self, series: SeriesTable) -> DetectorTable:
        """The `[detector]` table with this series' own keys in place."""
        return self.detector.overridden(series.detector)

    def to_toml(self) -> str:
        """The job with every default filled in. Loading it gives the same job."""
        tables = self.model_dump(mode="json", exclude_none=True)
        for written, series in zip(tables["series"], self.series, strict=True):
            if series.detector:  # Defaults written here would override the [detector] table.
                written["detector"] = self.detector_of(series).model_dump(mode="json", exclude_none=True)
        return tomli_w.dumps(tables)


def load_job(
    source: str | os.PathLike[str] | dict[str, Any] | Job, output: str | os.PathLike[str] | None = None
) -> Job:
    """Read a job file, or its tables as a dictionary whose paths start from the working folder.

    `output`, relative to the working folder, replaces the job's own.
    """
    override = {} if output is None else {"output": Path(output).expanduser().absolute()}
    if isinstance(source, Job):
        return source.model_copy(update=override)
    if isinstance(source, dict):
        return validate(Job, source | override, "the job", folder=Path())
    return validate(Job, read_toml(Path(source)) | override, os.fspath(source))
