"""How much memory a job's largest task takes, beyond what an idle worker holds.

The factors count the arrays that each stage keeps at once, and `benchmarks/job.py` checks them.
"""

import math

from cssi_dask.calibration.fit.fit_state import BINS_PER_CHUNK, MOST_FITTED_BINS
from cssi_dask.calibration.fit.stage_geometry import StageGeometry
from cssi_dask.calibration.survey import fit_bins
from cssi_dask.experiment.preparation import Experiment
from cssi_dask.experiment.series import Series
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.tilt import Tilt
from cssi_dask.reduction.planes import PlanesMethod
from cssi_dask.stages.reducing import splits_by_planes

_CHUNK_BYTES = 250e6
"""A chunk of frames, in the several forms that it passes through."""
_PENDING_BYTES = 400e6


def task_memory_bytes(experiment: Experiment, until: str = "report", *, live: bool = False) -> int:
    """The most that any task takes, in the stages up to `until`, of a batch run or a `live` one."""
    job, grid = experiment.job, experiment.grid
    frames = max(map(_frame_bytes, experiment.series))
    needs = [frames]
    if until not in ("import", "simulate"):
        counts = [len(series.header.phi_deg) for series in experiment.series]
        if job.reduction.method == "six_psf":
            needs.append(frames + _six_psf_bytes(grid))
        elif live or not all(splits_by_planes(job.reduction, grid, count) for count in counts):
            needs.append(frames + 3 * _psf_bytes(grid) + min(_PENDING_BYTES, 2 * _psf_bytes(grid)))
        else:
            double = (job.reduction.tolerance or 1) < PlanesMethod.tolerance
            double |= any(_hides_the_rod(series, grid) for series in experiment.series)
            needs += [
                2 * frames + 0.3 * _psf_bytes(grid),
                frames + (2.4 if double else 1.6) * _psf_bytes(grid),
            ]
    if until in ("reconstruct", "report"):
        fine = grid.refined(job.reconstruction.grid_refinement)
        samples = 2 * grid.layers * grid.fft_size**2 * len(experiment.series)
        needs.append(frames + 60 * samples + 150 * math.prod(fine.shape))
        if not job.calibration or job.calibrates:
            needs.append(frames + _fit_bytes(experiment, fine))
    return int(max(needs))


def _hides_the_rod(series: Series, grid: Grid) -> bool:
    """Whether a beamstop, or the detector's edge, may leave a hole in the data."""
    header = series.header
    qx, _, qz = header.detector.q(header.incidence)
    rod = (abs(qx) < 0.5 / grid.diameter_nm) & (qz <= qz[header.usable].max())
    rod &= qz >= qz[header.usable].min()
    return not rod.any() or header.usable[rod].mean() < 0.98


def _fit_bytes(experiment: Experiment, grid: Grid) -> float:
    """The chunks of the joint fit that a worker keeps, and the derivatives of one."""
    bins = 0.0
    for header in (series.header for series in experiment.series):
        size = math.prod(fit_bins(StageGeometry(header.incidence, header.detector, Tilt(), False), grid))
        bins += header.usable.size * len(header.phi_deg) / size
    return 50 * min(bins, MOST_FITTED_BINS) + 70 * min(bins / 2, BINS_PER_CHUNK) + 100 * math.prod(grid.shape)


def _frame_bytes(series: Series) -> float:
    kept = series.header.usable.size
    saved = math.prod(series.source.shape) if series.source else 0
    return min(_CHUNK_BYTES, 30 * kept * len(series.header.phi_deg)) + 150 * kept + 10 * saved


def _psf_bytes(grid: Grid) -> float:
    return 8 * (4 * grid.layers + 10) * (2.06 * grid.fft_size) ** 2


def _six_psf_bytes(grid: Grid) -> float:
    return 2700 * (2 * grid.layers + 1) * (2 * grid.width + 5) ** 2
