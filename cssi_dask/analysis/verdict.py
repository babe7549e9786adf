"""The verdict: rules that say in plain words whether to trust a result, without knowing the truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cssi_dask.analysis.bounds import Extent
from cssi_dask.analysis.ensemble import SAME_WITHIN
from cssi_dask.analysis.frame_misfit import FrameEvidence
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.planning.requirements import (
    DWBA_HOLDS_RAD,
    MOST_CORRECTED_RAD,
    blind_heights_nm,
    weak_reflection,
)

TWIN_MARGIN = 1.1
"""The twin is ruled out if its amplitude residual is this many times the result's."""
_WELL_EXPLAINED = 0.02
"""Right results on simulated frames leave less of the amplitude unexplained than this."""
_RIVAL = 1.05
"""A different picture whose residual is within this factor of the result's fits as well as it does."""
_FROM_FIT = 0.25
"""The seeds phase frames that are only nearly corrected, so they may lie this far from the joint fit."""
_FROM_FIT_IN_OUTLINE = 0.55
"""Seeds that explain the frames far worse than the fit need only have its outline."""
_MOST_HIDDEN = 0.65
"""The share of the density's power behind the beamstop, past which its levels are a guess."""


@dataclass(frozen=True)
class Evidence:
    """What is known of the chosen seed.

    `rival` is the lowest amplitude residual among seeds that disagree, over its own; `twin_distance` is how
    far it is from its own turned copy; `hidden` is the
    share of its power in columns of q that were not measured at all; `exposures` are those fitted to the
    series, over the first's; `from_fit` is its distance from the joint fit's density, if that is the result.
    """

    incidences: Sequence[Incidence]
    height_nm: float
    finished: int
    agreeing: int
    independent: bool
    converged: bool
    support_fraction: float
    support_collapsed: bool
    rival: float | None
    twin_margin: float
    twin_distance: float
    frames: FrameEvidence
    hidden: float
    extent: Extent
    exposures: Sequence[float]
    from_fit: float | None = None

    @property
    def unexplained(self) -> float:
        return self.frames.check.unexplained


@dataclass(frozen=True)
class Verdict:
    """The `verdict` of summary.json: whether to trust the result, why, and what to try next."""

    trustworthy: bool
    headline: str
    findings: list[str]
    advice: list[str]
    agreeing_seeds: int
    twin_ruled_out: bool
    twin_margin: float
    unexplained: float
    blind_heights_nm: list[tuple[float, float]]


class _Point(NamedTuple):
    """One rule's outcome. `doubt`, a few words for the headline, is empty if the result stands."""

    finding: str
    doubt: str = ""
    advice: str = ""


def _agreement(evidence: Evidence) -> _Point:
    count = f"{evidence.agreeing} of {evidence.finished} seeds found this specimen."
    more = "more seeds (raise reconstruction.seeds)"
    if evidence.finished == 1:
        return _Point("Only one seed ran, so nothing confirms it.", "no second seed confirms it", more)
    if evidence.frames.outdoes_seeds and evidence.independent:  # Among themselves they need not agree.
        return _Point(
            "The seeds only check the joint fit's outline. As is usual after calibration, they fit the "
            f"frames less well: the best leaves {evidence.frames.of_seed:.1%} unexplained."
        )
    if evidence.agreeing < 2:
        return _Point(count, "no second seed confirms it", more)
    if evidence.rival is not None and evidence.rival < _RIVAL:
        finding = f"{count} Another found a different one that fits as well or better."
        return _Point(finding, "a different picture fits as well", "more photons, or a second incident angle")
    if not evidence.independent:
        finding = f"{count} All began from your own density, so their agreement says little."
        return _Point(finding, "the seeds were not independent", "a run without reconstruction.start.density")
    return _Point(count)


def _fit(evidence: Evidence) -> _Point:
    frames = evidence.frames
    if frames.explained:
        return _Point(frames.finding)
    cause, advice = frames.likely_cause()
    return _Point(f"{frames.finding} {cause}", "it does not explain the frames", advice)


def _calibration(evidence: Evidence) -> _Point | None:
    frames = evidence.frames
    if not frames.fitted and evidence.from_fit is None:
        return None
    finding = f"Fitted to the frames with the density: {frames.fitted_in_words or 'nothing else'}."
    if (evidence.from_fit or 0) > (_FROM_FIT_IN_OUTLINE if frames.outdoes_seeds else _FROM_FIT):
        finding += " Seeds on the corrected frames found another specimen."
        return _Point(finding, "the seeds do not confirm the fit", "more seeds, or a second incident angle")
    if frames.too_coarse:
        finding += " It stopped short of the noise, on a grid so coarse that it blurs the heights."
        return _Point(finding, "its grid is too coarse for the fit", "reconstruction.grid_refinement = 1.5")
    if not frames.pinned_down:
        finding += f" {frames.looseness:.0%} of the density hangs on the uncertainty of the incident angle."
        advice = "more photons, or a second incident angle; or calibration.fit without the incident angle"
        return _Point(finding, "the frames do not fix the incident angle", advice)
    return _Point(finding)


def _twin_ruled_out(evidence: Evidence) -> bool:
    return evidence.twin_distance < SAME_WITHIN or evidence.twin_margin >= TWIN_MARGIN


def _twin(evidence: Evidence) -> _Point:
    margin = f"its residual is {evidence.twin_margin:.2f} times this result's."
    if evidence.twin_distance < SAME_WITHIN:
        return _Point("The specimen looks the same turned by 180 degrees, so the twin does not matter.")
    if _twin_ruled_out(evidence):
        return _Point(f"The 180-degree twin is ruled out: {margin}")
    return _Point(
        f"The 180-degree twin is not ruled out: {margin}",
        "it may be turned by 180 degrees",
        "a series just above the critical angle, or higher exit angles",
    )


def _heights(evidence: Evidence) -> _Point:
    blind = blind_heights_nm(evidence.incidences, evidence.height_nm)
    if not blind:
        return _Point("The interference function leaves no height blind.")
    ranges = ", ".join(f"{low:.1f} to {high:.1f}" for low, high in blind[:12]) + ", ..." * (len(blind) > 12)
    return _Point(
        f"The interference function leaves heights of {ranges} nm blind: the density there is filled in "
        "from the layers around it.",
        advice="a second incident angle, to see the blind heights (`cssi plan` chooses one)",
    )


def _reflection(evidence: Evidence) -> _Point | None:
    if not weak_reflection(evidence.incidences):
        return None
    return _Point(
        "The substrate hardly reflects at this incident angle, so the lowest q_z, which give the specimen "
        "its bulk, were not measured.",
        "the reflection is too weak",
        "a series just above the critical angle",
    )


def _strength(evidence: Evidence) -> _Point | None:
    if (shift := evidence.frames.phase_shift_rad) is None:
        return None
    finding = f"This specimen shifts the beam's phase by up to {shift:.2g} rad"
    if shift > MOST_CORRECTED_RAD:
        return _Point(
            f"{finding}, and the correction for multiple scattering holds only to {MOST_CORRECTED_RAD:g}.",
            "it scatters too strongly",
            "a higher photon energy, or a smaller or lighter specimen",
        )
    if "multiple_scattering" in evidence.frames.fitted:
        return _Point(f"{finding}. Its multiple scattering was modelled.")
    if shift <= 2 * DWBA_HOLDS_RAD:
        return _Point(f"{finding}, so multiple scattering matters little.")
    return _Point(
        f"{finding}, and its multiple scattering was not modelled.",
        "multiple scattering distorts it",
        'calibration.fit = "auto", with tight bounds in [specimen]',
    )


def _beamstop(evidence: Evidence) -> _Point | None:
    if evidence.hidden <= _MOST_HIDDEN:
        return None
    return _Point(
        f"{evidence.hidden:.0%} of the density lies at frequencies that were never measured, such as those "
        "behind the beamstop. Edges may be right and levels wrong.",
        "too much of it was not measured",
        "a narrower beamstop, or a longer distance",
    )


def _convergence(evidence: Evidence) -> _Point | None:
    if evidence.support_collapsed:
        return _Point("The support collapsed.", "its support collapsed", "a lower reconstruction.threshold")
    if not evidence.converged:
        return _Point("The seed was still changing at its end.", "it has not converged", "more cycles")
    return None


def _bounds(evidence: Evidence) -> _Point | None:
    extent = evidence.extent
    reached = [
        key
        for key, hit in (("diameter_nm", extent.reaches_diameter), ("height_nm", extent.reaches_height))
        if hit
    ]
    if not reached:
        return None
    keys = " and ".join(f"specimen.{key}" for key in reached)
    filled = "fills the box and " if evidence.support_fraction > 1.15 else ""
    size = f"{extent.width_nm:.0f} nm wide and {extent.height_nm:.0f} nm high"
    return _Point(
        f"The specimen, {size}, {filled}presses on {keys}.",
        "" if evidence.unexplained <= _WELL_EXPLAINED else "its bounds may cut it off",
        f"a larger {keys}, to see that nothing is cut off",
    )


def _exposures(evidence: Evidence) -> _Point | None:
    if np.allclose(evidence.exposures, 1):
        return None
    scales = ", ".join(f"{scale:.3g}" for scale in evidence.exposures)
    return _Point(f"The series are not on one scale. Their exposures were fitted as {scales}.")


_TESTS: tuple[Callable[[Evidence], _Point | None], ...] = (
    _fit, _calibration, _reflection, _strength, _agreement, _twin, _beamstop, _convergence, _heights, _bounds,
    _exposures,
)  # fmt: skip


def judge_result(evidence: Evidence) -> Verdict:
    """Apply every rule in `_TESTS`. The result is trustworthy if none raises a doubt."""
    points = [point for test in _TESTS if (point := test(evidence))]
    doubts = [point.doubt for point in points if point.doubt]
    blind = blind_heights_nm(evidence.incidences, evidence.height_nm)
    headline = f"This result can be trusted{', except at the blind heights' if blind else ''}."
    return Verdict(
        trustworthy=not doubts,
        headline=f"Do not trust this result: {'; '.join(doubts)}." if doubts else headline,
        findings=[point.finding for point in points],
        advice=[point.advice for point in points if point.advice],
        agreeing_seeds=evidence.agreeing,
        twin_ruled_out=_twin_ruled_out(evidence),
        twin_margin=evidence.twin_margin,
        unexplained=evidence.unexplained,
        blind_heights_nm=blind,
    )
