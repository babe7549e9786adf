"""The order of the stages of a job. Batch and live runs both end here, and skip what is done."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Literal

from cssi_dask.errors import DamagedStoreError
from cssi_dask.experiment.job_findings import findings
from cssi_dask.job.calibration_table import CalibrationTable
from cssi_dask.job.job_file import Job
from cssi_dask.paths import matching
from cssi_dask.physics.planning.findings import Finding, lit_heights
from cssi_dask.stages.calibrating import calibrate
from cssi_dask.stages.context import Context
from cssi_dask.stages.importing import import_series
from cssi_dask.stages.reconstructing import reconstruct
from cssi_dask.stages.reducing import reduce_series, reductions
from cssi_dask.stages.selecting import result_is_stale, select_best
from cssi_dask.stages.simulating import simulate_series
from cssi_dask.stages.store_repair import remove_damaged
from cssi_dask.storage.geometry_attributes import read_geometry
from cssi_dask.storage.output_folder import OutputFolder, remove, write_text
from cssi_dask.storage.zarr_store import Store, is_current

Until = Literal["import", "simulate", "reduce", "reconstruct", "report"]

_MOST_REPAIRS = 3


def run_stages(context: Context, until: Until = "report") -> None:
    """Take the job as far as `until`, and make any damaged store again. "reconstruct" includes selecting."""
    context = context.with_job(as_it_runs(context.job))
    _record_job(context)
    found = findings(context.experiment, measure=until != "import")  # Only later stages act on landmarks.
    warnings = [finding for finding in found if finding.level == "warning"]
    for warning in warnings:
        context.summary.warn(str(warning))
    misaligned = any(warning.topic == "alignment" for warning in warnings)
    for attempt in range(_MOST_REPAIRS + 1):
        remove_damaged(context, thorough=attempt > 0)
        try:
            _run_once(context, until, misaligned)
            break
        except DamagedStoreError:
            if attempt == _MOST_REPAIRS:
                raise
    if until in ("reconstruct", "report"):
        _restate_blind_heights(context, found)
    elif context.output.result.exists():
        context.summary.update(**Store(context.output.result).attributes["summary"])  # It still stands.


def _restate_blind_heights(context: Context, found: list[Finding]) -> None:
    """They move with the incident angle, which calibration may have changed."""
    stores = (Store(context.output.reduced(number)) for number in range(len(context.experiment.series)))
    fitted = lit_heights(
        [read_geometry(each.attributes)[0] for each in stores], context.job.specimen.height_nm
    )
    if fitted not in found:
        context.summary.withdraw(next(str(each) for each in found if each.topic == fitted.topic))
        if fitted.level == "warning":
            context.summary.warn(f"As calibrated: {fitted}")


def _run_once(context: Context, until: Until, misaligned: bool) -> None:
    job, output = context.job, context.output
    if job.simulation:
        simulate_series(context, job.simulation)
    else:
        import_series(context)
    if until in ("import", "simulate"):
        return
    if not (job.calibration or all(is_current(r.destination, r.made_from) for r in reductions(context))):
        # The frames or the geometry are new, so nothing of the uncalibrated result is left to keep.
        context = context.with_job(_with_calibration(job))
        save_job(context.job)
    calibration = calibrate(context, misaligned=misaligned, survey_only=until == "reduce")
    reduce_series(context, reductions(context, calibration=calibration))
    if until == "reduce":
        return
    select_best(context, reconstruct(context), calibration)
    remove(output.work)


def as_it_runs(job: Job) -> Job:
    """With the default `[calibration]`, unless its folder was finished without one and nothing asks."""
    output = OutputFolder(job.output)
    with suppress(OSError, ValueError):
        had_none = "calibration" not in tomllib.loads(output.job.read_text("utf-8"))
        if had_none and output.result.exists() and not any(series.tilt for series in job.series):
            return job
    return _with_calibration(job)


def _with_calibration(job: Job) -> Job:
    """With its default filled in. The paper's recipe stands for the published method, which fits nothing."""
    default = CalibrationTable(fit="none" if job.reconstruction.recipe == "paper" else "auto")
    return job.model_copy(update={"calibration": job.calibration or default})


def save_job(job: Job) -> None:
    """Write job.toml. It names no profile and no other folder, so a copied folder runs by itself."""
    cluster = job.cluster.model_copy(update={"profile": None})
    portable = job.model_copy(update={"output": Path(), "cluster": cluster})
    write_text(OutputFolder(job.output).job, portable.to_toml())


def _record_job(context: Context) -> None:
    """Write job.toml, and clear away what killed writers and series no longer in the job have left."""
    job, output = context.job, context.output
    if result_is_stale(job):
        output.withdraw_result()
    save_job(job)
    output.work.mkdir(exist_ok=True)
    for folder in (output.path, output.series(0).parent, output.reduced(0).parent, output.seed(0).parent):
        for draft in matching(folder, ".*.draft"):
            remove(draft)
    for store in (output.series, output.reduced):
        for path in set(matching(store(0).parent, "*.zarr")) - {store(n) for n in range(len(job.series))}:
            if path.stem.isdecimal():
                remove(path)
