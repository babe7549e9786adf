"""The rules that `cssi check` and `cssi plan` apply to a geometry, each with its message and cure."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.planning import requirements
from cssi_dask.physics.planning.scan import FINEST_STEP_DEG, Scan, ring_coverage

MIN_PIXELS_PER_SPECKLE = 2.0
MAX_BEAMSTOP_NYQUIST = 2.0
MODERATE_REFLECTION = 0.5
"""|R_i| just above the critical angle, where one incident angle is enough."""

_TOTAL_REFLECTION = 0.9
_SLACK = 1.02
"""Angles are typed to two or three digits, so a limit missed by less than this is met."""


@dataclass(frozen=True)
class Finding:
    """One rule's outcome. A warning endangers the result; a note costs a little, or is worth knowing."""

    level: Literal["ok", "note", "warning"]
    topic: str
    text: str
    cure: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.cure}".strip()


def judge(scans: Sequence[Scan], diameter_nm: float, height_nm: float) -> list[Finding]:
    """Every rule's outcome for a specimen of these bounds: first the joint rules, then each series' own."""
    incidences = [scan.incidence for scan in scans]
    findings = [
        lit_heights(incidences, height_nm),
        _reflection(incidences),
        _exit_angles(scans, height_nm),
        _twin(scans),
        _candlestick(scans, diameter_nm),
    ]
    for number, scan in enumerate(scans):
        own = [
            _speckles(scan, diameter_nm, height_nm),
            *_rotation(scan, diameter_nm),
            _beamstop(scan, diameter_nm, height_nm),
        ]
        findings += [of_series(finding, number, len(scans)) for finding in own]
    return findings


def of_series(finding: Finding, number: int, count: int) -> Finding:
    """The finding with its series named, if there are several."""
    return replace(finding, text=f"Series {number}: {finding.text}") if count > 1 else finding


def _moderate_angle_deg(incidence: Incidence) -> float:
    return requirements.angle_reflecting_deg(
        incidence.substrate, MODERATE_REFLECTION, incidence.wavelength_nm
    )


def lit_heights(incidences: Sequence[Incidence], height_nm: float) -> Finding:
    """Whether the standing waves of these beams leave any height blind."""
    blind = requirements.blind_heights_nm(incidences, height_nm)
    if not blind:
        lowest = requirements.lowest_illumination(incidences, height_nm)
        return Finding(
            "ok", "heights", f"Every height is lit: the interference function stays above {lowest:.2f}."
        )
    listed = ", ".join(f"{low:.1f}-{high:.1f}" for low, high in blind[:6]) + (", ..." if blind[6:] else "")
    other = _moderate_angle_deg(incidences[0])
    taken = any(abs(incidence.angle_deg / other - 1) < 0.03 for incidence in incidences)
    return Finding(
        "warning",
        "heights",
        f"Blind heights at {listed} nm: the incoming and reflected beams cancel there, so the density at "
        "those heights is not measured.",
        "Add a series at another incident angle"
        + (": `cssi plan` chooses one." if taken else f", such as {other:.3f} deg."),
    )


def _reflection(incidences: Sequence[Incidence]) -> Finding:
    strongest = max(abs(incidence.reflection) for incidence in incidences)
    if not requirements.weak_reflection(incidences):
        return Finding("ok", "reflection", f"The substrate reflects enough: |R_i| = {strongest:.2f}.")
    substrate = incidences[0].substrate
    where = f"just above the critical angle of {substrate.critical_angle_deg:.3f} deg"
    if substrate.layered:
        where = "or on a substrate that is much denser than what surrounds the specimen"
    return Finding(
        "warning",
        "reflection",
        f"Weak reflection: |R_i| is only {strongest:.2f}, so the lowest q_z go unmeasured and the "
        "reconstruction is likely to be wrong.",
        f"Measure at {_moderate_angle_deg(incidences[0]):.3f} deg, {where}.",
    )


def _exit_angles(scans: Sequence[Scan], height_nm: float) -> Finding:
    gaps = requirements.unsampled_qz([scan.window for scan in scans], height_nm)
    low, high = min(s.window.min_exit_deg for s in scans), max(s.window.max_exit_deg for s in scans)
    if not gaps:
        return Finding(
            "ok", "exit angles", f"Exit angles of {low:.3f} to {high:.3f} deg leave no gap in q_z."
        )
    listed = " and ".join(f"{2 * math.pi * a:.3g}-{2 * math.pi * b:.3g}" for a, b in gaps)
    angle = min(scan.incidence.angle_deg for scan in scans)
    return Finding(
        "warning",
        "exit angles",
        f"Exit angles of {low:.3f} to {high:.3f} deg leave q_z = {listed} /nm (with 2 pi) unsampled.",
        f"Record from the horizon to beyond the specular beam at {angle:.3f} deg, or from {low:.3f} to "
        f"{low + 2 * angle:.3f} deg, or add a smaller incident angle.",
    )


def _twin(scans: Sequence[Scan]) -> Finding:
    first = scans[0].incidence
    if min(abs(scan.incidence.reflection) for scan in scans) < _TOTAL_REFLECTION:
        return Finding(
            "ok", "orientation", "Partial reflection tells the specimen from its half-turned copy."
        )
    critical = max(first.substrate.critical_angles_deg.values())
    cure = f"A series at {_moderate_angle_deg(first):.3f} deg tells them apart best."
    if max(scan.window.max_exit_deg for scan in scans) < 1.5 * critical:
        return Finding(
            "warning",
            "orientation",
            "Risk of the 180-degree twin: the incident and nearly all exit angles are under the critical "
            f"angle of {critical:.3f} deg, so the specimen and its half-turned copy scatter almost alike.",
            f"Record exit angles beyond {2 * critical:.2f} deg. {cure}",
        )
    return Finding(
        "note",
        "orientation",
        "Under total reflection only the higher exit angles tell the specimen from its 180-degree twin.",
        f"Read the verdict's margin against it. {cure}",
    )


def _candlestick(scans: Sequence[Scan], diameter_nm: float) -> Finding:
    limit = 0.25  # The radius, in Nyquist lengths, of a hole that is half a Nyquist length wide.
    lowest = min(scans, key=lambda scan: scan.incidence.angle_deg)
    incidence = lowest.incidence
    stem, top = diameter_nm * requirements.candlestick_radius(
        incidence, [incidence.qz_horizon, lowest.window.qz_range[1]]
    )
    if stem > limit * _SLACK:
        safe = requirements.candlestick_angle_deg(incidence.wavelength_nm, diameter_nm)
        return Finding(
            "warning" if stem > 4 * limit else "note",
            "candlestick",
            f"The missing candlestick has a radius of {stem:.2f} Nyquist lengths at low q_z, where the "
            f"specimen's outline is decided; {limit} is safe.",
            f"Add an incident angle under {safe:.3f} deg, or use a shorter wavelength or a smaller specimen.",
        )
    if top > limit * _SLACK:
        return Finding(
            "note",
            "candlestick",
            f"The missing candlestick widens to a radius of {top:.2f} Nyquist lengths at the highest q_z, "
            "which softens broad horizontal faces a little.",
            "A shorter wavelength narrows it.",
        )
    return Finding("ok", "candlestick", "The unmeasured hole about the specular rod is too narrow to matter.")


def _speckles(scan: Scan, diameter_nm: float, height_nm: float) -> Finding:
    sideways, upwards = scan.pixels_per_speckle(diameter_nm, height_nm)
    size, fewest = f"{sideways:.1f} pixels wide and {upwards:.1f} high", min(sideways, upwards)
    if fewest * _SLACK >= MIN_PIXELS_PER_SPECKLE:
        return Finding("ok", "speckles", f"The finest speckles are {size}.")
    needed_mm = scan.detector.distance_mm * MIN_PIXELS_PER_SPECKLE / fewest
    return Finding(
        "warning",
        "speckles",
        f"Speckles are undersampled: the finest are {size}, and {MIN_PIXELS_PER_SPECKLE:g} are needed.",
        f"Move the detector back to at least {needed_mm:.0f} mm, bin less, or state tighter bounds if the "
        "specimen is smaller than them.",
    )


def _rotation(scan: Scan, diameter_nm: float) -> Iterator[Finding]:
    angles = np.unique(np.round(np.asarray(scan.phi_deg) % 360, 6) % 360)
    gaps = np.diff(angles, append=angles[0] + 360)
    inner = np.sort(gaps)[:-1]  # The widest gap lies between the scan's end and its start.
    fine = scan.window.rotation_step_deg(diameter_nm)
    moves = inner[inner > fine / 20]  # Less is the jitter between repeated exposures, or a very slow turn.
    span = float(inner.sum())
    step = float(np.median(moves)) if moves.sum() > span / 2 else span / max(inner.size, 1)
    needed = scan.window.rotation_range_deg(diameter_nm)

    def missed(span_deg: float) -> float:
        even = np.linspace(0, span_deg, math.ceil(span_deg / max(fine, FINEST_STEP_DEG)) + 1)
        return ring_coverage(replace(scan, phi_deg=even), diameter_nm).missed

    reason = ""
    if span + step < 360 / _SLACK and missed(needed) > 0.02:
        needed, reason = 360.0, ", since part of the pattern is recorded on one side only"
    if (span + step) * _SLACK >= needed:
        covered = min(span + step, 360)
        yield Finding("ok", "rotation range", f"The frames cover {covered:.0f} deg; {needed:.0f} are needed.")
    else:
        lost = missed(span)
        yield Finding(
            "warning" if lost > 0.002 else "note",
            "rotation range",
            f"The rotation is too short: {span:.4g} deg leave {100 * lost:.1f}% of the volume unmeasured.",
            f"Turn through {needed:.0f} deg{reason}."
            + (" If the angles are in radians, convert them to degrees." if 2 < span <= 2 * math.pi else ""),
        )

    cure = f"Step by {fine:.3g} deg or less, or ask for less with specimen.resolution_nm."
    if step > fine * _SLACK:
        # Up to twice the limit, every voxel still lies within half a Nyquist length of a frame.
        holes = step > 2 * fine
        yield Finding(
            "warning" if holes else "note",
            "rotation step",
            f"The rotation step of {step:.3g} deg is {'too' if holes else 'a little'} coarse: it samples "
            f"only the inner {100 * fine / step:.0f}% of the q range fully.",
            cure,
        )
    elif inner.size:
        yield Finding("ok", "rotation step", f"The step is {step:.3g} deg; up to {fine:.3g} will do.")

    skipped = inner[inner > 2.5 * max(step, fine)]
    if skipped.size and (lost := ring_coverage(scan, diameter_nm).missed - missed(span)) > 0.002:
        yield Finding(
            "warning" if lost > 0.02 else "note",
            "rotation gaps",
            f"The rotation skips {skipped.sum():.3g} deg, at most {skipped.max():.3g} at once, which leaves "
            f"{100 * lost:.1f}% of the volume unmeasured.",
            "Record the missing angles, or those 180 deg from them.",
        )


def _beamstop(scan: Scan, diameter_nm: float, height_nm: float) -> Finding:
    radius = scan.beamstop_radius(diameter_nm, height_nm)
    if radius == 0:
        return Finding("ok", "specular rod", "Nothing hides the specular rod.")
    if radius <= MAX_BEAMSTOP_NYQUIST * _SLACK:
        return Finding("ok", "specular rod", f"Data begin {radius:.1f} speckles from the specular rod.")
    allowed_mm = (
        2 * MAX_BEAMSTOP_NYQUIST * scan.incidence.wavelength_nm / diameter_nm * scan.detector.distance_mm
    )
    return Finding(
        "warning",
        "specular rod",
        f"The beamstop is too large: {radius:.1f} speckles are hidden on each side of the specular rod, and "
        f"beyond {MAX_BEAMSTOP_NYQUIST:g} few seeds find the specimen.",
        f"Use a stop under {allowed_mm:.2g} mm wide, or set it off centre and turn through 360 deg. With "
        "these data, run many more seeds.",
    )
