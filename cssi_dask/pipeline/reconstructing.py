"""The reconstruct stage: one task for each seed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cssi_dask.job.reconstruction import ReconstructionTable
from cssi_dask.phasing.paper_recipe import CYCLES, paper_recipe
from cssi_dask.phasing.problem import Estimate, Problem, run_steps
from cssi_dask.pipeline.context import Context
from cssi_dask.pipeline.tasks import Task
from cssi_dask.storage.densities import read_estimate, write_estimate
from cssi_dask.storage.output import remove
from cssi_dask.storage.reduced import ReducedStore
from cssi_dask.storage.store import Store, current, fingerprint


@dataclass(frozen=True)
class Seed:
    """One member of the ensemble, as its task sees it."""

    number: int
    reduced: tuple[Path, ...]
    settings: ReconstructionTable
    destination: Path
    checkpoint: Path
    made_from: str


def seeds_of(context: Context) -> list[Seed]:
    settings, output = context.job.reconstruction, context.output
    reduced = tuple(output.reduced(series.number) for series in context.experiment.series)
    inputs = [Store(path).attributes["made_from"] for path in reduced]
    recipe = settings.model_dump(exclude={"seeds"}, exclude_defaults=False)
    seeds = []
    for number in range(settings.seeds):
        made_from = fingerprint(inputs, recipe, number)
        seeds.append(
            Seed(
                number,
                reduced,
                settings,
                output.seed(number),
                output.work / f"seed-{made_from}.zarr",
                made_from,
            )
        )
    return seeds


def reconstruct(context: Context) -> list[Seed]:
    seeds = seeds_of(context)
    rows = [
        _row(seed)
        or {"seed": seed.number, "state": "queued", "intensity_residual": None, "amplitude_residual": None}
        for seed in seeds
    ]
    context.summary.update(seeds=rows)
    todo = [seed for seed, row in zip(seeds, rows, strict=True) if row["state"] != "done"]
    for index, row in context.map("reconstruct", _phase, [(seed,) for seed in todo]):
        rows[todo[index].number] = row
        context.summary.update(seeds=rows)
    return seeds


def _row(seed: Seed) -> dict[str, Any]:
    store = current(seed.destination, seed.made_from)
    if store is None:
        return {}
    last = store.attributes["history"][-1]
    residuals = {key: last[key] for key in ("intensity_residual", "amplitude_residual")}
    return {"seed": seed.number, "state": "done"} | residuals


def _phase(task: Task, seed: Seed) -> dict[str, Any]:
    if row := _row(seed):
        return row
    problem = Problem([ReducedStore(path).volume() for path in seed.reduced], seed.settings.grid_refinement)
    steps = paper_recipe(problem, seed.settings.cycles or CYCLES)
    done = np.cumsum([step.cost for step in steps])

    def follow(estimate: Estimate) -> None:
        if task.checkpoint_due():
            write_estimate(seed.checkpoint, seed.made_from, estimate)
        task.progress(done[estimate.steps_done - 1] / done[-1])

    saved = current(seed.checkpoint, seed.made_from)
    stream = np.random.SeedSequence(seed.settings.seed, spawn_key=(seed.number,))
    estimate = run_steps(problem, steps, stream, read_estimate(saved) if saved else None, follow)
    write_estimate(seed.destination, seed.made_from, estimate, seed=seed.number)
    remove(seed.checkpoint)
    return _row(seed)
