"""Schedules the tasks that copy one live series' frames and add them to its partial sums."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cssi_dask.analysis.frame_checks import blank_frames
from cssi_dask.errors import DamagedStoreError
from cssi_dask.execution.worker_pool import Request, WorkerPool
from cssi_dask.experiment.frame_values import FrameValues, flux_of, scaled
from cssi_dask.formats.frame_source import FrameSource
from cssi_dask.live import worker_tasks
from cssi_dask.live.early_geometry import Opening
from cssi_dask.live.incoming.arrivals import Arrivals, header_of
from cssi_dask.live.incoming.file_watcher import Frame
from cssi_dask.live.partial_sums import CopiedFrame, CopiedFrames, PartialSums, RunningSum, SummedFrame
from cssi_dask.paths import matching
from cssi_dask.physics.corrections import Corrections
from cssi_dask.storage.output_folder import remove
from cssi_dask.storage.reduced_store import write_arrays
from cssi_dask.storage.zarr_store import is_current, store_fingerprint

logger = logging.getLogger(__name__)

_FULL_BATCH = 512
"""The most frames in one task's sum, which spreads its fixed cost thinly when the workers are behind."""

_SMALL_BATCH = 32
_PIXELS_PER_PIECE = 2**25
_SOURCE_PIXELS_PER_PIECE = 2**28
_MOST_RUNNING_SUMS = 16
_MOST_REPAIRS = 8
_REST_PER_SUM = 2
"""A sum has a fixed cost, so frames gather for this many times the quickest sum before they go into one."""


@dataclass(frozen=True)
class Backlog:
    """Frames that have been seen and are not yet in a sum, nor on their way into one."""

    unread: list[Frame]
    unsettled: int
    unsummed: list[SummedFrame]

    def __len__(self) -> int:
        return len(self.unread) + len(self.unsummed)


class SeriesFollower:
    """Copies a series' frames as they come, and keeps its sums up with them."""

    def __init__(
        self, folder: Path, opening: Opening, number: int, arrivals: Arrivals, sample: FrameSource
    ) -> None:
        self.opening, self.number, self.arrivals = opening, number, arrivals
        self.job, self.pixels = opening.experiment.job, opening.pixels[number]
        self.shape, self.whole_counts = sample.shape, sample.dtype.kind != "f"
        self.model = reduction_of(folder, opening, number)
        for other in {*matching(folder, "*"), *matching(self.model.folder.parent, "model-*")}:
            if other not in (self.model.folder, self.model.folder.parent):
                remove(other)
        self.wanted: dict[SummedFrame, object] = {}
        self.backlog = Backlog([], 0, [])
        self.running = 0
        self.quickest_sum_s = math.inf
        self._reading: set[str] = set()
        self._repairs = 0
        self._recover()

    def _recover(self) -> None:
        self.copies, self.sums = (
            CopiedFrames.recover(self.model.images.parent),
            PartialSums.recover(self.model.folder),
        )
        if not is_current(self.model.images, ""):
            images = {"usable": self.pixels.usable, **self.pixels.corrections.arrays()}
            write_arrays(self.model.images, "images", "", images)
        self.planned, self._planning, self._outdated = is_current(self.model.plan, ""), False, True

    @property
    def all_read(self) -> bool:
        return not (self.backlog.unread or self.backlog.unsettled or self._reading)

    @property
    def reduced(self) -> int:
        return sum(len(part.terms) for part in self.sums.sound())

    def update(self, now: float) -> None:
        arrivals = self.arrivals
        if arrivals.update(self.copies.by_key, now, anyway=self._outdated):
            counts = np.array([each.counts for each in arrivals.complete.values()])
            blank = blank_frames(counts, self.whole_counts) if arrivals.final else counts == 0
            self.wanted = {
                term: None for term, empty in zip(arrivals.complete, blank, strict=True) if not empty
            }
            self._outdated = False
        patience_s = 0 if arrivals.final and self.all_read else 3 * self.job.live.settle_s
        if self.sums.review(self.wanted, now, patience_s):
            logger.info(
                f"series[{self.number}]: some frames or their angles have changed, and are reduced again."
            )
            remove(self.model.latest)
        unread, unsettled = arrivals.unread(self.copies.by_key, self.shape, now)
        unread = [frame for frame in unread if frame.key not in self._reading]
        self.backlog = Backlog(unread, unsettled, self.sums.lacking(self.wanted))

    def dispatch(self, pool: WorkerPool, now: float) -> None:
        """Give free workers whatever is due."""
        while pool.free > 0:
            unread, unsummed = len(self.backlog.unread), len(self.backlog.unsummed)
            behind = unread >= _SMALL_BATCH and unsummed < _FULL_BATCH
            if not behind and (size := self._sum_due(now, pool.free)):
                self._extend_sum(pool, size)
            elif unread and (not self._reading or unread >= _SMALL_BATCH):
                self._copy(pool, now)
            elif not (self.planned or self._planning):
                self._planning = True
                self.submit(pool, worker_tasks.make_plan, (self.model,), self._note_plan)
            else:
                return

    def _sum_due(self, now: float, free: int) -> int:
        """How many frames to add now."""
        waiting, busy = self.backlog.unsummed, sum(bool(part.adding) for part in self.sums.parts)
        if not (waiting and self.planned) or busy >= _MOST_RUNNING_SUMS:
            return 0
        if len(waiting) >= _FULL_BATCH * (free if self.arrivals.final else 1):
            return _FULL_BATCH
        if self.arrivals.final:  # The last few go straight into the solve, which spares saving a sum.
            few = len(waiting) <= _SMALL_BATCH
            return 0 if few and not busy else max(math.ceil(len(waiting) / free), _SMALL_BATCH)
        cost_s = self.quickest_sum_s if math.isfinite(self.quickest_sum_s) else 0.0
        near_end = self.seconds_left(now) < 2 * _REST_PER_SUM * cost_s
        if near_end and len(waiting) >= _SMALL_BATCH and (free > 1 or not busy):  # One is left to copy.
            return len(waiting)
        waited_s = now - min(self.arrivals.complete[term].seen_at for term in waiting)
        return len(waiting) if not busy and waited_s >= _REST_PER_SUM * cost_s else 0

    def seconds_left(self, now: float) -> float:
        """Until the last frame is expected, at the pace so far."""
        seen, expected = self.arrivals.seen_at, self.arrivals.expected
        if not (expected and seen):
            return math.inf
        if len(seen) >= expected:  # If all are read and the scan goes on, a log is late.
            return math.inf if self.all_read else 0.0
        return (now - min(seen.values())) * (expected - len(seen)) / len(seen)

    def _copy(self, pool: WorkerPool, now: float) -> None:
        most = min(
            _PIXELS_PER_PIECE // self.pixels.usable.size, _SOURCE_PIXELS_PER_PIECE // math.prod(self.shape)
        )
        frames = self.backlog.unread[: min(max(most, 1), _FULL_BATCH)]
        self.backlog = replace(self.backlog, unread=self.backlog.unread[len(frames) :])
        self._reading |= {frame.key for frame in frames}
        piece, known = self.copies.new_piece(), self.copies.by_key
        digests = [known[frame.key].digest if frame.key in known else "" for frame in frames]
        requests = [
            (
                frame.stack(),
                CopiedFrame(frame.key, header_of(frame), self.arrivals.stamp(frame), frame.newest, digest, 0),
            )
            for frame, digest in zip(frames, digests, strict=True)
        ]

        def done(result: tuple[list[CopiedFrame], list[CopiedFrame], dict[str, str]]) -> None:
            stored, unchanged, failed = result
            self.arrivals.record(frames, self.copies.by_key, stored, failed, now)
            self.copies.record(piece, stored)
            self.copies.by_key |= {
                copy.key: copy for copy in unchanged if copy.digest in self.copies.addresses
            }

        def release() -> None:
            self._reading -= {frame.key for frame in frames}

        self.submit(
            pool,
            worker_tasks.copy_frames,
            (piece, self.model.images, self.pixels.reader, requests),
            done,
            release,
        )

    def _extend_sum(self, pool: WorkerPool, size: int) -> None:
        terms, part, path = self.backlog.unsummed[:size], self.sums.idle_sum(), self.sums.new_store()
        self.backlog = replace(self.backlog, unsummed=self.backlog.unsummed[size:])
        part.adding = frozenset(terms)

        def done(seconds: float) -> None:
            self.sums.extend(part, path)
            self.quickest_sum_s = min(self.quickest_sum_s, seconds)

        arguments = (self.model, part.path, self.batch(terms), path)
        self.submit(pool, worker_tasks.extend_sum, arguments, done, partial(_abandon, part))

    def batch(self, terms: Sequence[SummedFrame]) -> worker_tasks.Batch:
        table = self.job.series[self.number]
        scales = scaled(Corrections(), table, self.job.detector_of(table).dark, self.values(terms), 1.0)
        return worker_tasks.Batch(terms, [self.copies.addresses[term.digest] for term in terms], scales)

    def values(self, terms: Sequence[SummedFrame]) -> FrameValues:
        _, rotation_deg, *others = (np.array(column) for column in zip(*terms, strict=True))
        numbers = np.array([self.arrivals.complete[term].number for term in terms])
        return FrameValues(
            numbers, rotation_deg, *(None if column[0] is None else column for column in others)
        )

    def first_flux(self) -> float | None:
        terms = list(self.arrivals.complete)
        flux = flux_of(self.job.series[self.number], self.values(terms)) if terms else None
        return None if flux is None else float(flux[0])

    def submit(
        self,
        pool: WorkerPool,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        done: Callable[[Any], None],
        release: Callable[[], None] = lambda: None,
    ) -> None:
        """`release` is called however the task ends. A store that it finds damaged is made again."""

        def ended(act: Callable[[Any], None], outcome: Any) -> None:
            self.running -= 1
            act(outcome)
            release()

        self.running += 1
        pool.submit(Request(function, arguments, partial(ended, done), partial(ended, self._repair)))

    def _note_plan(self, _: None) -> None:
        self.planned, self._planning = True, False

    def _repair(self, error: DamagedStoreError) -> None:
        if (repairs := self._repairs + 1) > _MOST_REPAIRS:
            raise error
        self._repairs, self._outdated = repairs, True
        logger.warning(f"{error.problem} It is made again.")
        for piece in {piece for piece, _ in self.copies.addresses.values() if piece == error.path}:
            self.copies.forget(piece)
        for part in [part for part in self.sums.parts if part.path == error.path]:
            self.sums.drop(part)
        if error.path in (self.model.plan, self.model.images):
            remove(self.model.images)
            remove(self.model.plan)
            self._recover()


def reduction_of(folder: Path, opening: Opening, number: int) -> worker_tasks.LiveReduction:
    """A series' reduction, in folders named by fingerprints, so that stale work is never taken up."""
    experiment, job, pixels = opening.experiment, opening.experiment.job, opening.pixels[number]
    table, incidence = job.series[number], job.incidence(number)
    read_as = repr(pixels.reader), pixels.usable, pixels.corrections, table.channel
    copies = folder / f"frames-{store_fingerprint('series', *read_as)}"
    scaling = [table.model_dump(mode="json", include={"monitor_reads", "background", "rotation_sense"})]
    scaling += [job.detector_of(table).model_dump(mode="json", include={"dark"})]
    name = store_fingerprint(
        "reduced", incidence, pixels.detector, experiment.grid, job.reduction.method, scaling
    )
    return worker_tasks.LiveReduction(
        copies / "images.zarr",
        copies / f"model-{name}",
        incidence,
        pixels.detector,
        pixels.reader.region.bin_size,
        table.rotation_sense == "clockwise",
        experiment.grid,
        job.reduction,
    )


def _abandon(part: RunningSum) -> None:
    part.adding = frozenset()
