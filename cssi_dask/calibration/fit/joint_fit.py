"""The rounds of the joint fit: when a quantity is set free, and when the fit has ended."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Literal

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.calibration.fit.fit_problem import FitProblem
from cssi_dask.calibration.fit.fit_state import Chunk, FitState, Round, spread_over
from cssi_dask.calibration.fit.frame_check import FrameCheck, misfit_of
from cssi_dask.calibration.fit.normal_equations import NormalEquations
from cssi_dask.calibration.fit.stack_offsets import STACK_OFFSETS
from cssi_dask.calibration.fit.stage_geometry import OFFSETS
from cssi_dask.calibration.fit.step_solver import StepSolver
from cssi_dask.phasing.steps.regridding import resampled
from cssi_dask.physics.grid import Grid

ALIGNMENT = frozenset({"center", "incident_angle", "roll", "wobble"})
"""A wrong density hides these, so they are all set free at once, and held again if they did not move."""

LEAST_REFINEMENT = 1.25
"""On a coarser grid the prior blurs heights that the frames resolve, and even a right density drifts."""

_APART = frozenset({"roll", "wobble", "blur"})
"""No other quantity can stand in for these, so they are held again as soon as they prove idle."""

_FAR = 0.03
"""With more of the amplitude unexplained, the density is wrong in its outline."""
_NEAR = 0.012
_CALLED_FOR_FROM = {
    "flux": (0.008, 0.03),
    "rotation": (0.008, 0.06),
    "background": (0.006, 0.07),
    "drift": (0.0065, 0.11),
}
"""Without noise, and per unit of it: about twice what the phased densities of ideal frames show."""
_ITERATIONS_FAR, _ITERATIONS_NEAR, _ITERATIONS_IN_VALLEY = 10, 20, 45
"""Once the misfit is gone, the incident angle may still be off. Short solves do not find that valley."""
_MOST_ROUNDS, _MOST_FURTHER_ROUNDS, _FRAMES_JUDGED = 30, 3, 32
_TRAPPING_TWIST = 0.25
"""Radians of phase at the specimen's top."""
_SLOW, _FAST = 0.85, 0.7


def called_for(check: FrameCheck, grid_refinement: float = math.inf) -> set[str]:
    """The quantities that a phased density's frames ask to have fitted. Such a density is never exact."""
    drift = check.drift / (2 if grid_refinement < LEAST_REFINEMENT else 1)

    def exceeds(share: float, name: str) -> bool:
        least, per_noise = _CALLED_FOR_FROM.get(name, (0.004, 0.025))
        return share > math.hypot(least, per_noise * check.noise)

    found = {name for name, share in check.shares.items() if exceeds(share, name)}
    return found | ALIGNMENT if found or exceeds(drift, "drift") else found


def fully_explained(unexplained: float, noise: float) -> bool:
    """Whether a fit has left nothing but noise."""
    return unexplained < 0.0015 + 0.05 * noise


def is_near(state: FitState) -> bool:
    """Whether the density is right in its outline, so that phasing may start from it."""
    return state.unexplained < _NEAR


def _least_share(noise: float) -> float:
    return 5e-4 + 0.01 * noise


def _in_valley_from(noise: float) -> float:
    return 0.004 + 0.05 * noise


def _ready(shares: Mapping[str, float], unexplained: float, noise: float, slow: bool = False) -> set[str]:
    """Those to set free now. Freed early, delta and each frame's rotation bend to a wrong density."""
    found = {name for name, share in shares.items() if share > max(0.1 * unexplained, _least_share(noise))}
    if unexplained > _FAR and not slow:
        found -= {"delta"}
    if shares.get("rotation", 0) < max(0.4 * unexplained, 0.03 * noise):
        found -= {"rotation"}
    return found


def _freed(problem: FitProblem, state: FitState, names: Collection[str]) -> FitState:
    series = list(state.series)
    for number, (surveyed, fit) in enumerate(zip(problem.series, series, strict=True)):
        if "background" in names and not fit.stray_light.smooth.size:
            level = 0.1 * max(float(np.nanquantile(surveyed.mean, 0.2)), 0.01 * surveyed.photon_in_bin)
            series[number] = replace(fit, stray_light=fit.stray_light.with_smooth(level))
    return replace(state, series=tuple(series), free=state.free | set(names))


def started(
    problem: FitProblem, state: FitState, check: FrameCheck | None, allowed: Collection[str]
) -> FitState:
    """The state in which a fit takes up a new density. A `check` of the first one frees more at once."""
    unexplained = misfit_of(problem, state, problem.chunks(lambda series: series.fitted)).unexplained
    state = replace(state, rounds=(), last_step=np.empty(0), unexplained=unexplained)
    if not state.free:
        names = ALIGNMENT | (_ready(check.shares, check.unexplained, check.noise) if check else set())
        names |= {name for name in STACK_OFFSETS if problem.series[0].geometry.offsets_of(name)}
        if any(fit.stray_light for fit in state.series):
            names |= {"background"}
        state = _freed(problem, state, names & set(allowed))
    return state


def with_stated_delta(problem: FitProblem, state: FitState) -> FitState | None:
    """Delta as stated, with the Yoneda band and the specular beam where the fit has put them.

    Lowering the horizon and raising the incident and the critical angle alike changes little of the frames,
    and a tall specimen traps the fit along that line. None if delta has hardly moved, or the rest may not.
    """
    if not {"delta", "center", "incident_angle"} <= state.free:
        return None
    series = []
    for surveyed, fit in zip(problem.series, state.series, strict=True):
        stated, offsets = surveyed.geometry, dict(fit.offsets)
        rise_deg = stated.incidence.substrate.critical_angle_deg * math.expm1(offsets.get("log_delta", 0) / 2)
        twist = 4 * math.pi * math.radians(rise_deg) * problem.grid.height_nm / stated.incidence.wavelength_nm
        if abs(twist) < _TRAPPING_TWIST:
            return None
        row_mm = math.radians(rise_deg) * stated.detector.distance_mm * (1 + stated.on_direct_beam)
        row_mm *= math.copysign(1, stated.detector.row_step_mm[2])
        offsets["center_row_mm"] = offsets.get("center_row_mm", 0) + row_mm
        offsets["incident_angle_deg"] = offsets.get("incident_angle_deg", 0) - rise_deg
        series.append(replace(fit, offsets=offsets))
    moved = replace(state, series=tuple(series)).holding({"delta"})
    return moved if problem.is_plausible(moved) else None


def fit_round(
    problem: FitProblem,
    state: FitState,
    allowed: Collection[str],
    *,
    eager: bool = False,
    aligned: bool = False,
    gentle: bool = False,
    chunks: Sequence[Chunk] = (),
) -> FitState:
    """One Gauss-Newton step. Those of `allowed` that the frames call for are free in the next.

    With `eager`, all of them are set free as soon as the density is near or the misfit falls slowly.
    In a state that is `aligned` the geometry stays as it is, which halves the cost.
    With `gentle` the density's prior is only as firm as the noise calls for.
    The step is fitted to `chunks`: by default, to all frames that are not held out.
    """
    if aligned:
        loose = replace(state, free=state.free - OFFSETS.keys())
        after = fit_round(
            problem, loose, set(allowed) - OFFSETS.keys(), eager=eager, gentle=gentle, chunks=chunks
        )
        return replace(after, free=after.free | state.free)
    held = set(allowed) - state.free
    if state.rounds and not eager and state.unexplained < _least_share(state.rounds[-1].noise):
        held -= OFFSETS.keys()  # Nothing is left for them to explain, and their derivatives cost time.
    equations = NormalEquations(problem, state, chunks or problem.chunks(lambda series: series.fitted), held)
    before = equations.misfit
    iterations = _ITERATIONS_FAR if before.unexplained > _FAR else _ITERATIONS_NEAR
    if "incident_angle" in state.free and before.unexplained < _in_valley_from(before.noise):
        iterations = _ITERATIONS_IN_VALLEY
    after, misfit = StepSolver(equations, gentle=gentle).step(iterations)
    slow = misfit.unexplained > _SLOW * before.unexplained
    freed = _ready({name: equations.share(name) for name in held}, before.unexplained, before.noise, slow)
    if eager and (slow or misfit.unexplained < _FAR):
        freed = held
    if state.rounds and not eager and misfit.unexplained < _FAR:
        slight = (name for name in _APART & state.free - set(state.rounds[-1].freed))
        least = 0.3 * _least_share(misfit.noise)
        if idle := {name for name in slight if equations.effect(name) + equations.share(name) < least}:
            after = after.holding(idle)
    change = _density_change(state.density, after.density, problem.grid)
    drift = equations.drift([fit.offsets for fit in after.series])
    this = Round(misfit.unexplained, misfit.noise, change, drift, tuple(sorted(freed)))
    return replace(
        _freed(problem, after, freed), unexplained=misfit.unexplained, rounds=(*state.rounds, this)
    )


def _density_change(before: Array, after: Array, grid: Grid) -> float:
    """Relative, and apart from the scale. The finest detail is left out: it was not measured, and creeps."""
    first, second = (resampled(each, grid, grid.refined(0.4)).ravel() for each in (before, after))
    cosine = first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1)
    return math.sqrt(max(1 - cosine**2, 0))


def _is_still(last: Round) -> bool:
    return last.change < 0.012 + 0.06 * last.noise and last.drift < 0.005 + 0.04 * last.noise


def outcome(state: FitState) -> Literal["going", "settled", "stuck"]:
    """A fit is stuck if the misfit has stopped falling short of the noise: only phasing afresh can help."""
    if len(state.rounds) < 2:
        return "going"
    before, last = state.rounds[-2:]
    explained = fully_explained(last.unexplained, last.noise)
    still = _is_still(last)
    if len(state.rounds) < _MOST_ROUNDS:
        low = _in_valley_from(last.noise)
        if last.freed or (last.unexplained < low and not (still and before.unexplained < low)):
            return "going"
        if _least_share(last.noise) < last.unexplained < _FAST * before.unexplained:
            return "going"  # What is left counts against the uncertainties, and is still cheap to remove.
        slow = [new.unexplained > _SLOW * old.unexplained for old, new in pairwise(state.rounds[-3:])]
        halted = slow[-1] and (still or last.unexplained > _FAR or slow == [True, True])
        if not explained and (before.freed or not halted):
            return "going"
    return "settled" if explained else "stuck"


def with_every_frame(problem: FitProblem, state: FitState) -> FitState:
    """Give the frames that are held out their own flux and rotation, if those are free."""
    free, chunks = (
        ("flux" in state.free, "rotation" in state.free),
        problem.chunks(lambda each: each.held_out),
    )
    if not (any(free) and chunks):
        return state
    unexplained = state.unexplained
    for tolerance in (0.3, 0.05, 0.01, 0):  # A whole frame may be far off at first, and is no outlier for it.
        state = replace(state, unexplained=max(tolerance, unexplained))
        state = NormalEquations(problem, state, chunks, for_step=False).with_frames_stepped(*free)
    return state


def closed(
    problem: FitProblem, state: FitState, idle: Collection[str], *, aligned: bool = False
) -> tuple[FitState, float | None]:
    """The fit's last rounds, with the `idle` quantities held and, unless there are too many, on every frame.

    The prior causes some misfit, and any misfit keeps the prior firm. So once the frames are explained it is
    made gentle, and the density is given time to follow. Blind heights take the longest.

    Also returns what was unexplained beforehand in frames that the fit had not seen, if there were any.
    """
    gentle = fully_explained(state.unexplained, state.rounds[-1].noise)
    state = with_every_frame(problem, state)
    unseen = problem.chunks(lambda series: spread_over(series.held_out, _FRAMES_JUDGED))
    held_out = misfit_of(problem, state, unseen).unexplained if unseen else None
    chunks = problem.chunks(lambda series: series.fitted_last)
    last_round = partial(fit_round, problem, allowed=(), gentle=gentle, chunks=chunks)
    after = last_round(state.holding(idle) if idle else state, aligned=aligned)
    most = state.unexplained / _SLOW + _least_share(after.rounds[-1].noise)
    if ALIGNMENT & set(idle) and after.unexplained > most:  # Each is idle, but together they are needed.
        after = last_round(state.holding(set(idle) - ALIGNMENT))
    for _ in range(_MOST_FURTHER_ROUNDS):
        if gentle and not _is_still(after.rounds[-1]):
            after = last_round(after, aligned=True)
    return replace(after, last_step=np.empty(0)), held_out
