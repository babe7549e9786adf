"""The reduce stage: sums over batches of frames, then one solve for each `reduced/N.zarr`.

A batch's sums cost as much time, memory and disk for one frame as for a thousand. So on a large grid the
batches are only compressed, and a second round of tasks transforms all frames for a few planes each.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.errors import InputError
from cssi_dask.execution.task import Task
from cssi_dask.fourier.conjugate_gradients import SolverState
from cssi_dask.job.reconstruction_tables import ReductionTable
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.volume import Volume
from cssi_dask.reduction.accumulator import SLOW_TOLERANCE_PER_MISFIT, Accumulator
from cssi_dask.reduction.compressor import Compressor
from cssi_dask.reduction.interface import Method, Setup, Sums
from cssi_dask.reduction.planes import PlanesMethod, plane_blocks
from cssi_dask.reduction.registry import METHODS
from cssi_dask.stages.context import Context
from cssi_dask.storage import reduced_store
from cssi_dask.storage.calibration_store import open_series
from cssi_dask.storage.output_folder import damaged, remove
from cssi_dask.storage.series_store import SeriesStore
from cssi_dask.storage.zarr_store import Store, current, fingerprint, is_current, store_fingerprint

_Part = TypeVar("_Part")

_FRAMES_PER_TASK = 256
_MOST_TASKS = 64
"""Each task's sums wait on disk, and are as large for one frame as for a thousand."""
_PIXELS_PER_COMPRESSION = 2**25
_VOXELS_TO_SPLIT = 200_000
_FRAMES_PER_WIDTH = 16
"""Past this many frames for each voxel across the grid, a block of planes over all frames is too large."""
_POOR_RESIDUAL = 1e-3


def splits_by_planes(settings: ReductionTable, grid: Grid, frames: int) -> bool:
    """Whether a series of so many frames is compressed by batches and transformed by planes."""
    suits = math.prod(grid.shape) >= _VOXELS_TO_SPLIT and frames <= _FRAMES_PER_WIDTH * grid.width
    return settings.method == "planes" and suits and (settings.frames_per_task or 0) <= _FRAMES_PER_TASK


@dataclass(frozen=True)
class Reduction:
    """The paths and settings for reducing one series. `half` keeps every other pixel, as on a chessboard.

    The series, of this `number`, is read through the `calibration` store if there is one.
    """

    series: Path
    work: Path
    destination: Path
    made_from: str
    grid: Grid
    settings: ReductionTable
    frames: int
    half: int | None = None
    number: int = 0
    calibration: Path | None = None
    pixels: int = 1
    by_planes: bool = False

    def open(self) -> SeriesStore:
        return open_series(self.series, self.number, self.calibration, self.grid)

    @property
    def plan(self) -> Path:
        return self.work / "plan.zarr"

    def sums(self, batch: range) -> Path:
        return self.work / f"sums-{batch.start}-{batch.stop}.zarr"

    def compressed(self, batch: range) -> Path:
        return self.work / f"compressed-{batch.start}-{batch.stop}.zarr"

    def transformed(self, block: slice) -> Path:
        return self.work / f"planes-{block.start}-{block.stop}.zarr"

    def plane_blocks(self) -> list[slice]:
        """Each task's planes, once there is a plan."""
        return plane_blocks(Store(self.plan).array("plane_qz").shape[0]) if self.by_planes else []

    def batches(self) -> list[range]:
        """Each task's frames. They never depend on the cluster, so sums agree to the last bit on any."""
        count = min(2 * math.ceil(self.frames / (2 * _FRAMES_PER_TASK)), _MOST_TASKS, self.frames)
        if self.by_planes:
            by_pixels = 2 * math.ceil(self.frames * self.pixels / (2 * _PIXELS_PER_COMPRESSION))
            count = min(max(count, by_pixels), _MOST_TASKS, self.frames)
        if self.settings.frames_per_task:
            count = math.ceil(self.frames / self.settings.frames_per_task)
        return [range(*ends) for ends in pairwise(self.frames * k // count for k in range(count + 1))]

    def method(self, series: SeriesStore, planned: bool = True) -> Method:
        header = series.header
        setup = Setup(header.incidence, header.detector, header.usable, self.grid)
        return reduced_store.load_method(self.settings.method, setup, self.plan if planned else None)

    def planned_from(self) -> str:
        """The fingerprint of sums and solver states. It covers the plan, which may differ if made again."""
        return fingerprint(self.made_from, Store(self.plan).attributes["contents"])


def reduced_from(series: SeriesStore, grid: Grid, settings: ReductionTable, half: int | None = None) -> str:
    """The fingerprint of a series' reduced store, whether a batch run or a live run makes it."""
    return store_fingerprint("reduced", series.contents, grid, settings.model_dump(exclude_none=True), half)


def reductions(context: Context, half: int | None = None, calibration: Path | None = None) -> list[Reduction]:
    """The reduction of each series of the job, or of one half (0 or 1) of the pixels of each."""
    settings, grid = context.job.reduction, context.experiment.grid
    output = context.output if half is None else context.output.half(half)
    found = []
    for number in range(len(context.experiment.series)):
        series = open_series(context.output.series(number), number, calibration, grid)
        if len(series.header.rotation_deg) == 1:
            raise InputError(f"series[{number}] has one frame. A 3-D density needs the specimen to turn.")
        made_from = reduced_from(series, grid, settings, half)
        work, frames = context.output.work / f"reduce-{number}-{made_from}", len(series.header.rotation_deg)
        found.append(
            Reduction(
                series.path,
                work,
                output.reduced(number),
                made_from,
                grid,
                settings,
                frames,
                half,
                number,
                calibration,
                series.header.usable.size,
                splits_by_planes(settings, grid, frames),
            )
        )
    return found


def reduce_series(context: Context, wanted: list[Reduction], *, warn: bool = True) -> None:
    """Plan, sum and solve the reductions that are not current, and warn of a poor residual."""
    todo = [each for each in wanted if not is_current(each.destination, each.made_from)]
    context.run("plan", _plan, [(each,) for each in todo if not is_current(each.plan, each.made_from)])
    batches = [
        (each, batch)
        for each in todo
        for batch in each.batches()
        if not is_current((each.compressed if each.by_planes else each.sums)(batch), each.planned_from())
    ]
    context.run("reduce", _sum, batches)
    blocks = [(each, block) for each in todo for block in each.plane_blocks()]
    context.run(
        "transform",
        _transform,
        [(e, b) for e, b in blocks if not is_current(e.transformed(b), e.planned_from())],
    )
    context.run("solve", _solve, [(each,) for each in todo])
    for each in wanted:
        remove(each.work)
        solved = Store(each.destination).attributes
        noise = SLOW_TOLERANCE_PER_MISFIT * solved["misfit"]
        if warn and solved["relative_residual"] > max(_POOR_RESIDUAL, noise, each.settings.tolerance or 0):
            most = each.settings.max_iterations or METHODS[each.settings.method].max_iterations
            cure = "Raise reduction.max_iterations" if solved["iterations"] >= most else "More would not help"
            context.summary.warn(
                f"series[{each.number}]: the reduction stopped at a residual of "
                f"{solved['relative_residual']:.1e} after {solved['iterations']} of {most} iterations. "
                f"{cure}."
            )


def _plan(task: Task, reduction: Reduction) -> None:
    plan = reduction.method(reduction.open(), planned=False).plan
    reduced_store.write_arrays(reduction.plan, "plan", reduction.made_from, plan, contents=fingerprint(plan))


def _frames(
    reduction: Reduction, series: SeriesStore, first: int, stop: int
) -> Iterator[tuple[Array, Array]]:
    """The frames that the reduction uses, and their angles, a chunk at a time."""
    for frames, phi_deg in series.stream(first, stop):
        if reduction.half is not None:
            frames[(sum(np.ogrid[tuple(map(slice, frames.shape))]) + first + reduction.half) % 2 == 1] = (
                np.nan
            )
        first += len(frames)
        yield frames, phi_deg


def _sum(task: Task, reduction: Reduction, batch: range) -> None:
    if reduction.by_planes:
        _compress(task, reduction, batch)
        return
    if is_current(reduction.sums(batch), reduction.planned_from()):
        return
    series = reduction.open()
    accumulator, made_from = Accumulator(reduction.method(series)), reduction.planned_from()
    checkpoint = reduction.sums(batch).with_suffix(".part.zarr")
    if saved := current(checkpoint, made_from):
        accumulator.merge(reduced_store.read_arrays(saved))
    summed = accumulator.frames
    for frames, phi_deg in _frames(reduction, series, batch.start + summed, batch.stop):
        accumulator.add(frames, phi_deg)
        if summed + _FRAMES_PER_TASK <= accumulator.frames < len(batch):
            # Taking the sums sets the order of additions, so it is done whether or not they are saved.
            summed, sums = accumulator.frames, accumulator.sums
            if task.checkpoint_due():
                reduced_store.write_arrays(checkpoint, "sums", made_from, sums)
        task.progress(max(summed, 0.6 * accumulator.frames) / len(batch))
    reduced_store.write_arrays(reduction.sums(batch), "sums", made_from, accumulator.sums)
    remove(checkpoint)


def _compress(task: Task, reduction: Reduction, batch: range) -> None:
    if is_current(reduction.compressed(batch), reduction.planned_from()):
        return
    series = reduction.open()
    compressor = Compressor(reduction.method(series))
    for frames, phi_deg in _frames(reduction, series, batch.start, batch.stop):
        compressor.add(frames, phi_deg)
        task.progress(0.9 * compressor.frames / len(batch))
    path, blocks = reduction.compressed(batch), reduction.plane_blocks()
    reduced_store.write_compressed(path, reduction.planned_from(), compressor.take(), blocks[0].stop)


def _transform(task: Task, reduction: Reduction, block: slice) -> None:
    if is_current(reduction.transformed(block), reduction.planned_from()):
        return
    method, stores = (
        reduction.method(reduction.open()),
        _made(reduction, reduction.compressed, reduction.batches()),
    )
    assert isinstance(method, PlanesMethod)
    chunks = [reduced_store.read_compressed(store, block) for store in stores]
    task.progress(0.1)
    sums = method.transform_planes(block, chunks, np.concatenate([store.read("phi_deg") for store in stores]))
    sums["psf"] = sums["psf"].astype(np.float32)  # Which is finer than the transform's own error.
    reduced_store.write_arrays(reduction.transformed(block), "sums", reduction.planned_from(), sums)


def _made(reduction: Reduction, path_of: Callable[[_Part], Path], parts: Sequence[_Part]) -> list[Store]:
    """The stores that earlier tasks made of these batches or blocks."""
    stores, made_from = [Store(path_of(part)) for part in parts], reduction.planned_from()
    for store in stores:
        if store.attributes["made_from"] != made_from:
            raise damaged(store.path, "is damaged: it belongs to another plan")
    return stores


def _gathered(task: Task, reduction: Reduction, method: Method) -> Accumulator:
    """The sums of all the series' frames."""

    def read(stores: list[Store], prefix: str = "") -> Iterator[Sums]:
        for store in stores:
            task.progress(0)
            yield reduced_store.read_arrays(store, prefix)

    if reduction.by_planes:
        assert isinstance(method, PlanesMethod)
        blocks = read(_made(reduction, reduction.transformed, reduction.plane_blocks()))
        accumulator = Accumulator(method, method.joined(blocks, np.float32))
        rest = read(_made(reduction, reduction.compressed, reduction.batches()), reduced_store.TALLY)
    else:
        rest = read(_made(reduction, reduction.sums, reduction.batches()))
        accumulator = Accumulator(method, next(rest))
    for sums in rest:
        accumulator.merge(sums)
    return accumulator


def _solve(task: Task, reduction: Reduction) -> None:
    if is_current(reduction.destination, reduction.made_from):
        return
    series = reduction.open()
    accumulator = _gathered(task, reduction, method := reduction.method(series))
    if accumulator.frames != reduction.frames:
        raise AssertionError(
            f"{accumulator.frames} frames were summed, and the series has {reduction.frames}"
        )
    tolerance = reduction.settings.tolerance or method.tolerance
    max_iterations = reduction.settings.max_iterations or method.max_iterations
    checkpoint, made_from = reduction.work / "solver.zarr", reduction.planned_from()

    def follow(state: SolverState) -> None:
        if task.checkpoint_due():
            reduced_store.write_solver_state(checkpoint, made_from, state)
        closeness = math.log(max(state.relative_residual, tolerance)) / math.log(tolerance)
        task.progress(0.95 * max(state.iterations / max_iterations, max(closeness, 0) ** 4))

    saved = current(checkpoint, made_from)
    state = accumulator.solve(
        tolerance=reduction.settings.tolerance,
        max_iterations=max_iterations,
        start=reduced_store.read_solver_state(saved) if saved else None,
        callback=follow,
    )
    volume = solved_volume(accumulator, state, f"The frames of {reduction.series}")
    reduced_store.write_reduced(
        reduction.destination,
        reduction.made_from,
        method,
        state,
        volume,
        accumulator.frames,
        series_contents=series.attributes["contents"],
    )


def solved_volume(accumulator: Accumulator, state: SolverState, frames_named: str = "The frames") -> Volume:
    """The volume of a finished solve. Raises `InputError` if it has no positive intensity."""
    volume = accumulator.volume(state.solution)
    if not volume.intensity.max() > 0:
        raise InputError(
            f"{frames_named} leave no positive intensity on the grid. "
            "Check the mask, any background, and that the pixels are finer than the speckles."
        )
    return volume
