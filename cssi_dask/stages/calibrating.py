"""The calibrate stage: survey, phase, fit to the frames, and phase again until the fit settles.

This is the one loop among the stages. Its whole state is a `Calibration`, saved at intervals, whose note
"next" says what to do with it. It ends in `calibration.zarr`, through which the reduction reads the frames.
"""

import logging
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
from threadpoolctl import threadpool_limits

from cssi_dask.analysis.ensemble import best_seed
from cssi_dask.analysis.frame_misfit import FrameEvidence
from cssi_dask.arrays import Array
from cssi_dask.calibration.correction import Calibration
from cssi_dask.calibration.fit import joint_fit
from cssi_dask.calibration.fit.fit_problem import FitProblem
from cssi_dask.calibration.fit.fit_state import Chunk, spread_over
from cssi_dask.calibration.fit.frame_check import FrameCheck
from cssi_dask.calibration.fit.frame_search import FRAMES_PER_VOXEL, search_frames
from cssi_dask.calibration.fit.stage_geometry import OFFSETS
from cssi_dask.calibration.fit.uncertainty import uncertainty_of
from cssi_dask.calibration.strips import WIDEST_UNSTRIPPED, Strip, narrowest_strip, on_strip
from cssi_dask.execution.task import Task
from cssi_dask.job.calibration_table import CalibrationTable
from cssi_dask.job.job_file import Job
from cssi_dask.job.reconstruction_tables import StartTable
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.planning.requirements import blind_heights_nm
from cssi_dask.stages.context import Context
from cssi_dask.stages.fit_tasks import counts_of, problem_in_process, problem_on_cluster
from cssi_dask.stages.frame_checking import check_sample, with_density
from cssi_dask.stages.reconstructing import reconstruct
from cssi_dask.stages.reducing import reduce_series, reductions
from cssi_dask.stages.surveying import landmark_offsets, series_stores, stated_geometries, survey
from cssi_dask.storage.calibration_store import read_calibration, write_calibration
from cssi_dask.storage.density_stores import read_estimate
from cssi_dask.storage.output_folder import remove
from cssi_dask.storage.zarr_store import Store, current, file_stamps, store_fingerprint

logger = logging.getLogger(__name__)

_MOST_PASSES = 7
_SEEDS_PER_PASS = 2
_WORTH_ANOTHER_PASS = 0.8
"""Phasing afresh goes on while each pass leaves at most this share of the best misfit so far."""


def calibrate(context: Context, *, misaligned: bool, survey_only: bool = False) -> Path | None:
    """Calibrate as far as the job allows, and return the store through which its frames are to be read.

    Args:
        context: That of a job whose series are imported.
        misaligned: Whether the frames' landmarks contradict the job. The fit then starts from them.
        survey_only: Stop before anything is phased, unless the calibration is already whole.
    """
    job, output = context.job, context.output
    table = job.calibration
    if not (table and job.calibrates):
        remove(output.calibration)
        return None
    loop = _Loop(context, table)
    if not loop.is_done():
        remove(output.calibration)
        calibration = loop.surveyed(misaligned)
        _warn_of_stray_pixels(context, calibration)
        if survey_only:
            if any(series.tilt for series in job.series):
                context.summary.warn(
                    "The reduced volume ignores the roll and wobble until the job is phased."
                )
            return loop.survey
        with (
            threadpool_limits(1),
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}),
        ):
            write_calibration(output.calibration, loop.made_from, loop.run(calibration))
    _warn_of_stray_pixels(context, read_calibration(Store(output.calibration)))
    return output.calibration


def _warn_of_stray_pixels(context: Context, calibration: Calibration) -> None:
    for number, series in enumerate(calibration.series):
        if found := series.stray_pixels():
            context.summary.warn(f"series[{number}]: left out: {found}.")


class _Loop:
    """Each step takes a calibration and returns the next one."""

    def __init__(self, context: Context, table: CalibrationTable) -> None:
        self._context, self._table, self._job = context, table, context.job
        settings, stores = context.job.reconstruction.for_one_seed(), series_stores(context.job)
        self._refinement = settings.grid_refinement
        self._grid = context.experiment.grid.refined(self._refinement)
        frames = [store.contents for store in stores], stated_geometries(context.job, stores)
        self._surveyed_from = store_fingerprint("calibration", frames, self._grid, sorted(table.allowed))
        start = [path for _, path in settings.start or () if isinstance(path, Path)]
        phasing = context.job.reduction.model_dump(), settings.model_dump(), file_stamps(start)
        self.made_from = store_fingerprint("calibration", self._surveyed_from, table.model_dump(), phasing)
        self.survey, self._checkpoint, self._best = (
            context.output.work / f"calibration-{name}.zarr" for name in ("survey", "checkpoint", "best")
        )

    def is_done(self) -> bool:
        """One that did not settle is tried again if there are more seeds to start it from."""
        store = current(self._context.output.calibration, self.made_from)
        notes = store.attributes["notes"] if store else None
        return bool(notes and (notes["settled"] or notes["seeds"] >= self._job.reconstruction.seeds))

    def surveyed(self, misaligned: bool) -> Calibration:
        if saved := current(self.survey, self._surveyed_from):
            return read_calibration(saved)
        calibration = survey(self._context, self._grid)
        experiment, fits = self._context.experiment, list(calibration.state.series)
        for number, series in enumerate(calibration.series):
            # No finding covers frames that were stored live or simulated.
            unjudged = (
                self._job.simulation.faults if self._job.simulation else not experiment.series[number].source
            )
            if misaligned or unjudged:
                offsets = landmark_offsets(experiment, number, series, self._table.allowed)
                fits[number] = replace(fits[number], offsets=offsets)
        calibration = replace(calibration, state=replace(calibration.state, series=tuple(fits)))
        write_calibration(self.survey, self._surveyed_from, calibration)
        return read_calibration(Store(self.survey))

    def run(self, surveyed: Calibration) -> Calibration:
        saved = current(self._checkpoint, self.made_from)
        seeds = self._job.reconstruction.seeds
        self._series, base = surveyed.series, self._context.experiment.grid
        self._whole, self._strip = Strip.whole(self._series, base), narrowest_strip(surveyed, base)
        calibration = (
            read_calibration(saved)
            if saved
            else _noting(
                surveyed, next="first", passes=[], tried=[], seeds=seeds, on_strip=False, aligned=False
            )
        )
        steps = {"first": self._first, "start": self._start, "fit": self._fit, "widen": self._widen}
        steps |= {"phase": self._phase, "restart": self._phase, "slide": self._slide, "search": self._search}
        steps |= {"detail": self._phase, "close": self._close}
        saved_at, problem = time.monotonic(), None
        while step := calibration.notes["next"]:
            if not (problem and problem.grid == calibration.grid):
                problem = problem_on_cluster(self._context, calibration, self.survey)
            # Remedies read the checkpoint, or may outdate the best pass. Rounds may take less time than it.
            needed = step in ("phase", "restart", "detail", "search", "slide")
            if needed or time.monotonic() - saved_at > self._context.terms.checkpoint_every_s:
                write_calibration(self._checkpoint, self.made_from, calibration)
                saved_at = time.monotonic()
            self._context.terms.check_not_cancelled()
            calibration = steps[step](problem, calibration)
        first = calibration.notes.get("to_beat")
        if (
            first
            and not calibration.notes["settled"]
            and calibration.state.unexplained > first["check"]["unexplained"]
        ):
            # The frames as surveyed were good enough, and the fit has made less of them than a seed did.
            return _noting(surveyed, next=None, settled=True, seeds=seeds, checked=first)
        return calibration

    def _moved_to(self, calibration: Calibration, strip: Strip) -> Calibration:
        moved = on_strip(calibration, self._series, strip, self._refinement)
        return _noting(moved, on_strip=strip != self._whole)

    def _base_grid(self, calibration: Calibration) -> Grid:
        """The unrefined grid of the strip or the whole frames, whichever is being fitted."""
        return (self._strip if self._strip and calibration.notes["on_strip"] else self._whole).grid

    def _best_seed(self, calibration: Path, grid: Grid, **changes: Any) -> Path:
        job = self._job.model_copy(
            update={"reconstruction": self._job.reconstruction.model_copy(update=changes)}
        )
        context = self._context.with_job(job, grid)
        reduce_series(context, reductions(context, calibration=calibration), warn=False)
        number = best_seed([row for _, row in reconstruct(context)], job.reconstruction.select_by)
        assert number is not None
        return context.output.seed(number)

    def _first(self, problem: FitProblem, calibration: Calibration) -> Calibration:
        """Phase the frames as surveyed. If they call for nothing, those seeds are the job's."""
        forced = self._must_fit(calibration)
        if forced and self._strip:
            return _noting(self._moved_to(calibration, self._strip), next="phase")
        seed = self._best_seed(self.survey, self._whole.grid)
        (check,) = self._context.run("check", _check_seed, [(self._job, self.survey, seed)])
        if not forced and FrameEvidence(check).explained:
            checked = {"seed": Store(seed).attributes["made_from"], "check": asdict(check)}
            if not joint_fit.called_for(check, self._refinement):
                return _noting(calibration, next=None, settled=True, checked=checked)
            calibration = _noting(calibration, to_beat=checked)
        logger.info(f"{check.unexplained:.1%} of the frames is unexplained: calibrating.")
        calibration = _with_seed(calibration, seed)
        if self._strip:
            calibration = self._moved_to(calibration, self._strip)
        return _noting(calibration, next="start", check=asdict(check))

    def _must_fit(self, calibration: Calibration) -> bool:
        """Whether the job or the survey has something that only the fit can take into account."""
        geometries = [each.geometry for each in calibration.series]
        beams = [each.incidence for each in geometries]
        return bool(
            isinstance(self._table.fit, tuple)
            or any(each.tilt or each.contrast for each in geometries)
            or any(fit.offsets or fit.stray_light for fit in calibration.state.series)
            # A dense coat puts nodes in the specimen. The fit fills those heights in better than seeds do.
            or (beams[0].substrate.layered and blind_heights_nm(beams, self._grid.height_nm))
        )

    def _phase(self, problem: FitProblem, calibration: Calibration) -> Calibration:
        """With seeds that no pass has used; at random, or from the fit's own density."""
        settings, notes = self._job.reconstruction, calibration.notes
        at_random, most = notes["next"] == "phase", _SEEDS_PER_PASS if notes["passes"] else settings.seeds
        seed = self._best_seed(
            self._checkpoint,
            self._base_grid(calibration),
            seeds=1 if notes["next"] == "detail" else min(settings.seeds, most),
            recipe=settings.recipe if at_random else "default",  # The paper's takes no start.
            seed=settings.seed + 2**32 * len(notes["passes"]),
            stop_when_agreeing=None,
            start=settings.start if at_random else StartTable.model_construct(density=self._checkpoint),
        )
        return _noting(_with_seed(calibration, seed), next="start", blurred=False)

    def _start(self, problem: FitProblem, calibration: Calibration) -> Calibration:
        """Take up a density that is new, or new to this geometry or strip."""
        check, allowed = calibration.notes.get("check"), self._table.allowed
        if calibration.notes["aligned"]:
            allowed = allowed - OFFSETS.keys()
        with self._context.timing("calibrate"):
            state = joint_fit.started(problem, calibration.state, check and FrameCheck(**check), allowed)
        return _noting(replace(calibration, state=state), next="fit", check=None)

    def _widen(self, problem: FitProblem, calibration: Calibration) -> Calibration:
        """The strip has given the density `blurred` in plane and, if it has settled, the geometry."""
        aligned = calibration.notes["settled"]
        return _noting(
            self._moved_to(calibration, self._whole), next="start", aligned=aligned, blurred=True, tried=[]
        )

    def _fit(self, problem: FitProblem, calibration: Calibration) -> Calibration:
        eager, notes = isinstance(self._table.fit, tuple), calibration.notes
        with self._context.timing("calibrate"):
            rounds = len(calibration.state.rounds) + sum(each["rounds"] for each in notes["passes"])
            self._context.report("calibrate", 1 - 0.93**rounds, 1)
            state = joint_fit.fit_round(
                problem, calibration.state, self._table.allowed, eager=eager, aligned=notes["aligned"]
            )
        calibration, outcome = replace(calibration, state=state), joint_fit.outcome(state)
        if notes.get("blurred") and not state.rounds[-1].freed:
            # The stray light is now known roughly. A seed finds the missing detail sooner than the fit does.
            return _noting(calibration, next="detail")
        return (
            calibration
            if outcome == "going"
            else self._after_pass(problem, calibration, outcome == "settled")
        )

    def _after_pass(self, problem: FitProblem, calibration: Calibration, settled: bool) -> Calibration:
        """Go on from the best pass on these columns: with a remedy, if it is stuck and one is left to try."""
        notes, state = calibration.notes, calibration.state
        earlier = [each["unexplained"] for each in notes["passes"] if each["on_strip"] == notes["on_strip"]]
        best = min(earlier, default=np.inf)
        this = {"unexplained": state.unexplained, "rounds": len(state.rounds), "on_strip": notes["on_strip"]}
        passes = [*notes["passes"], this]
        logger.info(f"Calibration, pass {len(passes)}: {state.unexplained:.1%} of the frames is unexplained.")
        if not settled and state.unexplained < best:
            write_calibration(self._best, self.made_from, calibration)
        elif not settled and (saved := current(self._best, self.made_from)):
            calibration = read_calibration(saved)
        tried = notes["tried"]
        if state.unexplained < _WORTH_ANOTHER_PASS * best:
            tried = [name for name in tried[-1:] if name == "restart"]
        # What could not be mended on the strip is not tried again on the whole frames.
        hopeless = len(earlier) + 1 >= _MOST_PASSES or (
            notes["passes"] and not earlier and not notes["settled"]
        )
        remedies = [] if settled or hopeless else self._remedies(problem, calibration)
        remedy = [name for name in remedies if name not in tried][:1]
        if notes["on_strip"] and {"phase", "restart"} & set(remedy):  # Seeds see every frame.
            calibration = replace(calibration, state=joint_fit.with_every_frame(problem, calibration.state))
        notes = notes | {"passes": passes, "settled": settled, "tried": tried + remedy}
        onward = {"next": remedy[0], "aligned": False} if remedy else {"next": "close"}
        return replace(calibration, notes=notes | onward)

    def _remedies(self, problem: FitProblem, calibration: Calibration) -> list[str]:
        """The steps that may lead a fit out of where it is stuck, the likeliest first."""
        state = calibration.state
        slide = ["slide"] * bool(joint_fit.with_stated_delta(problem, state))
        if joint_fit.is_near(state):
            return ["restart", "phase", *slide]
        return [*slide, *["search"] * self._can_search(calibration), "phase"]

    def _can_search(self, calibration: Calibration) -> bool:
        small = self._base_grid(calibration).width <= WIDEST_UNSTRIPPED
        return small and not calibration.series[0].geometry.contrast

    def _slide(self, problem: FitProblem, calibration: Calibration) -> Calibration:
        state = joint_fit.with_stated_delta(problem, calibration.state) or calibration.state
        search = self._can_search(calibration) and not joint_fit.is_near(state)
        return _noting(replace(calibration, state=state), next="search" if search else "start")

    def _search(self, problem: FitProblem, calibration: Calibration) -> Calibration:
        with self._context.timing("calibrate"):
            (density,) = self._context.run_quietly(
                _search, [(self._job, self._checkpoint, self._base_grid(calibration))]
            )
        return _noting(replace(calibration, state=replace(calibration.state, density=density)), next="start")

    def _close(self, problem: FitProblem, calibration: Calibration) -> Calibration:
        """A geometry that the strip gave keeps the strip's uncertainties."""
        state, aligned, idle = calibration.state, calibration.notes["aligned"], []
        with self._context.timing("calibrate"):
            if not aligned:
                uncertainty = uncertainty_of(problem, state)
                calibration = _noting(calibration, uncertainty=asdict(uncertainty))
                idle = uncertainty.idle * (self._table.fit == "auto")
            state, held_out = joint_fit.closed(problem, state, idle, aligned=aligned)
        calibration = _noting(replace(calibration, state=state), held_out=held_out)
        if calibration.notes["on_strip"]:
            return _noting(calibration, next="widen")
        self._context.report("calibrate", 1, 1)
        return _noting(calibration, next=None)


def _noting(calibration: Calibration, **notes: Any) -> Calibration:
    return replace(calibration, notes=calibration.notes | notes)


def _with_seed(calibration: Calibration, seed: Path) -> Calibration:
    estimate = read_estimate(Store(seed))
    return replace(
        calibration, state=with_density(calibration, estimate.density, estimate.notes.get("series_scales"))
    )


def _check_seed(task: Task, job: Job, survey: Path, seed: Path) -> FrameCheck:
    calibration = read_calibration(Store(survey))
    return check_sample(job, calibration, _with_seed(calibration, seed).state)


def _search(task: Task, job: Job, checkpoint: Path, base: Grid) -> Array:
    calibration = read_calibration(Store(checkpoint))
    problem, most = problem_in_process(job, calibration), round(FRAMES_PER_VOXEL * base.width)
    chunks = [
        Chunk(n, tuple(spread_over(each.fitted, most).tolist())) for n, each in enumerate(problem.series)
    ]
    counts = (counts_of(job, calibration, chunk) for chunk in chunks)
    frames = list(zip(counts, problem.points(calibration.state, chunks), strict=True))
    return search_frames(frames, base, problem.non_negative, task.progress)
