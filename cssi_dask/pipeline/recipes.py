"""From the `[reconstruction]` table to the steps of one seed."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.errors import InputError
from cssi_dask.job.reconstruction import ReconstructionTable, StartTable
from cssi_dask.phasing import paper_recipe
from cssi_dask.phasing.default_recipe import SEARCH_CYCLES, closing_steps, default_recipe
from cssi_dask.phasing.moves import Moves, Start
from cssi_dask.phasing.problem import Problem, Step
from cssi_dask.phasing.schedule import Block, scheduled_recipe
from cssi_dask.physics.grid import Grid
from cssi_dask.pipeline.specimens import read_density
from cssi_dask.storage.store import Store

_PLAIN_ENDING = 100


def steps_of(settings: ReconstructionTable, problem: Problem, seed: int) -> list[Step]:
    threshold = settings.threshold_of(seed)
    if settings.recipe == "paper":
        return paper_recipe.paper_recipe(problem, settings.cycles or paper_recipe.CYCLES, threshold)
    moves = Moves(problem, settings.non_negative, threshold)
    start = read_start(settings.start) if settings.start else None
    if settings.schedule:
        steps = scheduled_recipe(moves, [Block(**dict(block)) for block in settings.schedule], start)
    else:
        steps = default_recipe(moves, start, settings.cycles or SEARCH_CYCLES)
    if settings.noise_refinement:
        strength = settings.total_variation
        return steps + closing_steps(moves, None if isinstance(strength, str) else strength)
    steps.append(Step("last grid", lambda estimate, _: moves.onto(estimate, problem.grid), 0))
    if not settings.schedule:
        steps += [Step("refine", lambda estimate, _: moves.refine(estimate, _PLAIN_ENDING // 2), 50)] * 2
    return steps


def read_start(table: StartTable) -> Start:
    arrays = {
        name: _read(table, name, path) for name in ("density", "support") if (path := getattr(table, name))
    }
    grids = {grid for _, grid in arrays.values()}
    if len(grids) > 1:
        raise InputError(
            f"reconstruction.start: {table.density} and {table.support} are on different grids. "
            "Give one of them."
        )
    start = Start(grids.pop(), **{name: values for name, (values, _) in arrays.items()})
    return start if start.support is None else replace(start, support=start.support != 0)


def _read(table: StartTable, name: str, path: Path) -> tuple[Array, Grid]:
    if table.voxel_nm is None:
        if not ((path / name).is_dir() and (path / "z").is_dir()):
            raise InputError(
                f"reconstruction.start.{name}: {path} is not the result.zarr or a seed of a job. "
                "Check the path; for an array of your own, give reconstruction.start.voxel_nm."
            )
        store = Store(path)
        return store.read(name), replace(Grid(**store.attributes["grid"]), fft_size=0)
    values = read_density(str(path))
    if min(values.shape) < 2:
        raise InputError(
            f"reconstruction.start.{name}: {path} has shape {values.shape}. Give an array [z, y, x]."
        )
    extra = max(values.shape[1:]) - np.array(values.shape[1:])
    values = np.pad(values, [(0, 0), *((each // 2, each - each // 2) for each in extra)])
    return values, Grid(values.shape[1], len(values), table.voxel_nm, table.layer_nm or table.voxel_nm, 0)
