"""The select stage: from the seeds to `result.zarr`."""

from dataclasses import asdict
from typing import Any

from cssi_dask.analysis.truth import compare_with_truth
from cssi_dask.job.job import Job
from cssi_dask.pipeline.context import Context
from cssi_dask.pipeline.reconstructing import Seed
from cssi_dask.pipeline.specimens import specimen_of
from cssi_dask.pipeline.tasks import Task
from cssi_dask.storage.densities import on_grid, read_estimate
from cssi_dask.storage.output import OutputFolder
from cssi_dask.storage.reduced import ReducedStore
from cssi_dask.storage.store import Store, fingerprint, is_current, write_store


def select_best(context: Context, seeds: list[Seed]) -> None:
    made_from = fingerprint([seed.made_from for seed in seeds])
    if not is_current(context.output.result, made_from):
        context.run("select", _select, [(context.job, context.summary.contents["seeds"], made_from)])
    context.summary.update(**Store(context.output.result).attributes["summary"])


def _select(task: Task, job: Job, rows: list[dict[str, Any]], made_from: str) -> None:
    output = OutputFolder(job.output)
    best = min(rows, key=lambda row: row["intensity_residual"])["seed"]
    estimate = read_estimate(Store(output.seed(best)))
    arrays = {"density": estimate.density, "support": estimate.support}
    summary: dict[str, Any] = {"best_seed": best, "seeds": rows}
    if job.simulation:
        volumes = [ReducedStore(output.reduced(number)).volume() for number in range(len(job.series))]
        truth = specimen_of(job.simulation)
        summary["truth_error"], arrays["truth"] = compare_with_truth(
            estimate.density, estimate.grid, truth, volumes
        )
    attributes = {"grid": asdict(estimate.grid), "summary": summary}
    write_store(output.result, "result", made_from, on_grid(estimate.grid, arrays), attributes)
