"""From a job to the experiment that it describes, refusing what cannot work before any heavy step."""

from dataclasses import dataclass

import numpy as np

from cssi_dask.errors import InputError
from cssi_dask.job.job import Job
from cssi_dask.limits import MAX_GRID_VOXELS
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.findings import judge
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.scan import Scan
from cssi_dask.pipeline.sources import Series, open_series


@dataclass(frozen=True, eq=False)
class Experiment:
    """A job with its files opened and its geometry worked out. `grid` is the unrefined one."""

    job: Job
    series: tuple[Series, ...]
    grid: Grid

    def scans(self) -> list[Scan]:
        headers = (series.header for series in self.series)
        return [Scan(each.incidence, each.detector, each.phi_deg, each.usable) for each in headers]

    def warnings(self) -> list[str]:
        """What is doubtful about the files or the geometry."""
        findings = judge(self.scans(), self.job.specimen.diameter_nm, self.job.specimen.height_nm)
        about_files = [warning for series in self.series for warning in series.warnings]
        return about_files + [str(finding) for finding in findings if finding.level == "warning"]


def prepare(job: Job) -> Experiment:
    """Reads headers, masks and a frame or so, and writes nothing."""
    wavelength_nm = job.beam.wavelength()
    substrate = job.substrate.substrate(wavelength_nm)
    opened = []
    for number, table in enumerate(job.series):
        try:
            opened.append(
                open_series(job, number, Incidence(wavelength_nm, substrate, table.incident_angle_deg))
            )
        except InputError as error:
            raise type(error)(f"series[{number}]: {error}") from None
    return Experiment(job, tuple(opened), _grid(job, opened))


def _grid(job: Job, opened: list[Series]) -> Grid:
    q_par_max = qz_max = 0.0
    for header in (series.header for series in opened):
        qx, qy, qz = (q[header.usable] for q in header.detector.q(header.incidence))
        q_par_max, qz_max = max(q_par_max, float(np.hypot(qx, qy).max())), max(qz_max, float(qz.max()))
    bounds, refinement = job.specimen, job.reconstruction.grid_refinement
    width = (2 * q_par_max * bounds.diameter_nm + 1) * refinement
    layers = (2 * qz_max * bounds.height_nm + 1) * refinement
    if width * width * layers > MAX_GRID_VOXELS:
        raise InputError(
            f"The grid would have {width:.0f} x {width:.0f} x {layers:.0f} voxels, over the limit of "
            f"{MAX_GRID_VOXELS:,}. Check specimen.diameter_nm, specimen.height_nm and the detector's "
            "distance and pixel size, and their units; or crop the frames."
        )
    grid = Grid.covering(bounds.diameter_nm, bounds.height_nm, q_par_max, qz_max)
    for number, series in enumerate(opened):
        if not len(grid.staggered_qz(series.header.incidence)):
            raise InputError(
                f"series[{number}]: the frames span too little of q_z to resolve a height of "
                f"{bounds.height_nm:g} nm. Check specimen.height_nm and the detector's geometry."
            )
    return grid
