"""Runs the joint fit's work on chunks of frames: as Dask tasks, or in this process."""

import asyncio
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from distributed import get_worker

from cssi_dask.arrays import Array
from cssi_dask.calibration.correction import Calibration
from cssi_dask.calibration.fit.fit_problem import ChunkJob, FitProblem
from cssi_dask.calibration.fit.fit_state import MOST_FITTED_BINS, Chunk, Surveyed
from cssi_dask.calibration.fit.linearised_frames import LinearisedFrames, Point
from cssi_dask.calibration.survey import binned, without_spikes
from cssi_dask.execution.task import Task
from cssi_dask.job.job_file import Job
from cssi_dask.physics.grid import Grid
from cssi_dask.stages.context import Context
from cssi_dask.storage.calibration_store import UprightSeries, read_calibration
from cssi_dask.storage.output_folder import OutputFolder
from cssi_dask.storage.zarr_store import Store

_PIXELS_READ_AT_ONCE = 2**23
_FEWEST_BINS_TO_SEND = 2**18
"""Fewer take less time to work on than to send, so the driver does it. The result is the same."""
_KEPT_FOR_S = 20


def _counts(path: Path, series: Surveyed, grid: Grid, frames: Sequence[int]) -> Array:
    """[row, column, frame] in the fit's bins, with NaN for no data and for spikes."""
    store, step = UprightSeries(path), max(1, _PIXELS_READ_AT_ONCE // series.left_out.size)
    parts = np.split(np.array(frames), range(step, len(frames), step))
    groups = (store.upright_frames(each, series.columns) for each in parts)
    counts = np.concatenate([binned(without_spikes(each, series, grid), series.bins) for each in groups])
    return np.ascontiguousarray(counts.transpose(1, 2, 0))


@dataclass(frozen=True, eq=False)
class _Kept:
    counts: Array
    frames: LinearisedFrames


class _Shelf:
    """The chunks that a process has lately worked on, since the fit keeps coming back to each."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, _Kept] = OrderedDict()
        self._lock = threading.Lock()

    def frames(self, key: Hashable, point: Point | str, read: Callable[[], Array]) -> LinearisedFrames | None:
        """At a point, or at the one with this token. None if only the token is given, and is not known."""
        with self._lock:
            kept = self._kept.get(key)
            known = kept and kept.frames.point.token == (point if isinstance(point, str) else point.token)
            if isinstance(point, str) and not known:
                return None
            self._kept.pop(key, None)
        if not (kept and known):
            assert isinstance(point, Point)
            counts, kept = kept.counts if kept else read(), None
            kept = _Kept(counts, LinearisedFrames(counts, point))
        with self._lock:
            self._kept[key] = kept
            while len(self._kept) > 1 and sum(k.counts.size for k in self._kept.values()) > MOST_FITTED_BINS:
                self._kept.popitem(last=False)
        return kept.frames

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()


_workers_shelf = _Shelf()


def _work_on_chunk(
    task: Task,
    method: Callable[..., Any],
    series: Path,
    survey: Path,
    made_from: str,
    columns: range,
    job: tuple[Chunk, Point | str, tuple[Any, ...]],
) -> Any:
    chunk, point, arguments = job

    def read() -> Array:
        surveyed = read_calibration(Store(survey))
        strip = surveyed.series[chunk.series].strip(columns, len(chunk.frames))
        return _counts(series, strip, surveyed.grid, chunk.frames)

    try:
        frames = _workers_shelf.frames((made_from, columns, chunk), point, read)
        return None if frames is None else method(frames, *arguments)
    finally:  # The stages that follow need the memory.
        get_worker().loop.add_callback(_clear_when_idle)


_clearing: list[asyncio.TimerHandle] = []


def _clear_when_idle() -> None:
    while _clearing:
        _clearing.pop().cancel()
    _clearing.append(asyncio.get_running_loop().call_later(_KEPT_FOR_S, _workers_shelf.clear))


def problem_on_cluster(context: Context, calibration: Calibration, survey: Path) -> FitProblem:
    """The joint fit, with a task for each chunk. Workers read the calibration's series from `survey`."""
    if sum(series.mean.size * len(series.phi_deg) for series in calibration.series) < _FEWEST_BINS_TO_SEND:
        return problem_in_process(context.job, calibration)
    made_from = Store(survey).attributes["made_from"]
    sent: dict[Chunk, str] = {}

    def run(
        method: Callable[..., Any], jobs: Sequence[tuple[Chunk, Point | str, tuple[Any, ...]]]
    ) -> list[Any]:
        tasks = [
            (method, context.output.series(n), survey, made_from, calibration.series[n].columns, job)
            for job in jobs
            for n in [job[0].series]
        ]
        return context.run_quietly(_work_on_chunk, tasks) if tasks else []

    def over(method: Callable[..., Any], jobs: Sequence[ChunkJob]) -> list[Any]:
        """A point is most of a task's size. Its token will do, unless the task meets a worker without it."""
        found = run(method, [(c, p.token if sent.get(c) == p.token else p, rest) for c, p, rest in jobs])
        again = iter(run(method, [job for job, each in zip(jobs, found, strict=True) if each is None]))
        sent.update((chunk, point.token) for chunk, point, _ in jobs)
        return [next(again) if each is None else each for each in found]

    return FitProblem(calibration.series, calibration.grid, over, context.job.reconstruction.non_negative)


def problem_in_process(job: Job, calibration: Calibration) -> FitProblem:
    """The same, for work on a few frames."""
    counts = partial(counts_of, job, calibration)
    return FitProblem.in_memory(calibration.series, calibration.grid, counts, job.reconstruction.non_negative)


def counts_of(job: Job, calibration: Calibration, chunk: Chunk) -> Array:
    """The chunk's [row, column, frame] in the fit's bins, with NaN for no data and for spikes."""
    path = OutputFolder(job.output).series(chunk.series)
    return _counts(path, calibration.series[chunk.series], calibration.grid, chunk.frames)
