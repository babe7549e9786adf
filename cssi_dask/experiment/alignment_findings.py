"""Whether the light in the frames lies where the job puts it."""

import numpy as np

from cssi_dask.arrays import Array, Mask
from cssi_dask.calibration.landmarks import Measurement
from cssi_dask.experiment.glimpse import Glimpse, glimpse, measure_series
from cssi_dask.experiment.preparation import Experiment
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.planning.findings import Finding
from cssi_dask.physics.pose import QUANTITIES
from cssi_dask.physics.tilt import Tilt

WORDS = {
    "row": "centre's row",
    "column": "centre's column",
    "incident_angle_deg": "incident angle",
    "roll_deg": "roll",
    "direct_beam": "direct beam",
    "specular_spot": "specular spot",
    "specular_rod": "specular rod",
    "horizon": "horizon",
    "yoneda_band": "Yoneda band",
}
FORMATS = {"row": ".2f", "column": ".2f", "incident_angle_deg": ".4f", "roll_deg": ".2f"}

_FRAMES = 8
_LEAST_PIXELS = 50
_SIGNIFICANT = 3
_HARMLESS = {"row": 0.25, "column": 0.25, "incident_angle_deg": 0.002, "roll_deg": 0.1}
_CURE = "Check detector.up, detector.center_px (row, column), detector.center_on and the incident angle."


def alignment_finding(experiment: Experiment, number: int, *, measure: bool = True) -> Finding | None:
    """None if nothing is plainly out of place, and the frames show no landmark or are not to be measured."""
    bounds, mean = experiment.job.specimen, glimpse(experiment, number, _FRAMES)
    if (fault := misplaced(mean, bounds.diameter_nm)) or not measure:
        return fault
    measurement = mean.measure(bounds)
    if disagreement(measurement):  # A wobble may be what misled it.
        _, measurement = measure_series(experiment, number, _FRAMES)
    if text := disagreement(measurement, experiment.job.series[number].tilt):
        cure = "`cssi align` offers corrected keys. A run that calibrates starts from the measured values."
        return Finding("warning", "alignment", text, cure)
    if seen := [WORDS[name] for name in measurement.landmarks]:
        text = f"The job agrees with the frames' landmarks: {', '.join(seen)}."
        if not measurement.incident_angle_deg:
            text += " They do not fix the incident angle, which calibration will."
        return Finding("ok", "alignment", text)
    return None


def disagreement(measurement: Measurement, tilt: Tilt | None = None) -> str:
    """Sentences on what the frames contradict, beyond doubt and by enough to matter; or nothing.

    A measured wobble is compared with that of the stated `tilt`.
    """
    parts, vertical = [], False
    for name, stated in zip(QUANTITIES, measurement.stated.values, strict=True):
        found, form, unit = getattr(measurement, name), FORMATS[name], " deg" * name.endswith("deg")
        if found and abs(found.value - stated) > max(_SIGNIFICANT * found.uncertainty, _HARMLESS[name]):
            vertical |= name != "roll_deg"
            parts.append(
                f"the {WORDS[name]} at {found.value:{form}} +- {found.uncertainty:{form}}{unit} "
                f"(stated: {stated:{form}})"
            )
    sentences = [f"The frames put {', and '.join(parts)}."] if parts else []
    off = {
        name: each.offset_px
        for name, each in measurement.landmarks.items()
        if each.significance > _SIGNIFICANT and each.offset_px > 0.5 and name != "specular_rod"
    }
    if off and not vertical:
        name = next(iter(off))
        causes = "centre, the incident angle or the " + ("substrate" if name == "yoneda_band" else "roll")
        sentences.append(
            f"The {WORDS[name]} lies {off[name]:.1f} pixels from where the job puts it, so the {causes} is "
            "not as stated."
        )
    tilt, wobble = tilt or Tilt(), measurement.wobble
    if wobble and wobble.contradicts(tilt):
        sentences.append(
            f"The landmarks rise and fall as the specimen turns: it wobbles by {wobble.deg:.4f} +- "
            f"{wobble.uncertainty_deg:.4f} deg at a phase of {wobble.phase_deg:z.0f} deg "
            f"(stated: {tilt.wobble_deg:g}{f' at {tilt.wobble_phase_deg:g}' * bool(tilt.wobble_deg)})."
        )
    return " ".join(sentences)


def misplaced(mean: Glimpse, diameter_nm: float) -> Finding | None:
    """A fault too gross for the landmarks to be sought where the job says, such as a wrong `up`."""
    mean = mean.coarsened()
    incidence, detector = mean.incidence, mean.blocks.of(mean.detector)
    qx, _, qz = detector.q(incidence)
    light = np.sqrt(np.maximum(mean.frame, 0))  # So that a few bright pixels do not decide the matter.
    rows, columns = (
        (at >= part.start) & (at < part.stop) for at, part in zip(mean.centres(), mean.used, strict=True)
    )
    usable = np.isfinite(light) & rows[:, None] & columns & (qz > incidence.qz_horizon)
    if fault := _horizon(light, qx, qz, incidence):
        return fault
    if offset := _rod_offset(light, usable, qx, diameter_nm):
        offset_mm = offset * incidence.wavelength_nm * detector.distance_mm
        return Finding(
            "warning",
            "centre",
            f"The brightest stripe lies {offset_mm:.2g} mm beside the stated specular rod.",
            "Check detector.center_px (row, column) and detector.up. If a beamstop hides the rod, mask it.",
        )
    return None


def _horizon(light: Array, qx: Array, qz: Array, incidence: Incidence) -> Finding | None:
    rise = qz - incidence.qz_horizon
    critical = np.sqrt(2 * incidence.substrate.delta) / incidence.wavelength_nm
    band = 3 * max(incidence.qz_horizon, critical)
    clear = np.isfinite(light) & (np.hypot(qx, qz) > incidence.qz_horizon / 2)  # Of the direct beam's halo.

    def level(low: float, high: float, kept: float = 0.8) -> float:
        """The mean, with the brightest pixels held down: outside the crop no mask has removed flags."""
        values = light[clear & (rise > low) & (rise < high)]
        if values.size < _LEAST_PIXELS:
            return np.nan
        return float(np.minimum(values, np.quantile(values, kept)).mean())

    if level(-band, 0) > 1.5 * level(0, band, kept=0.99):
        text = "The frames are brighter under the horizon, in the substrate's shadow, than above it."
        return Finding("warning", "horizon", text, _CURE)
    # Light leaves at half the critical angle with about half the amplitude that it has at that angle. A film
    # or a dense layer keeps it in.
    floor = np.nan_to_num(level(-critical, 0, kept=0.99))
    grazing, higher = level(0.3 * critical, 0.7 * critical, kept=1), level(critical, band)
    if not incidence.substrate.layered and higher > 2 * grazing and grazing - floor < 0.03 * higher:
        text = "The frames are dark just above the stated horizon, so the true one lies higher."
        return Finding("warning", "horizon", text, f"{_CURE} If something shades those rows, mask them.")
    return None


def _rod_offset(light: Array, usable: Mask, qx: Array, diameter_nm: float) -> float:
    """The |q_x| of the brightest upright stripe, if that is plainly not the specular rod; else zero."""
    steps = [float(np.abs(np.diff(qx, axis=axis)).max(initial=0)) for axis in (0, 1)]
    width = max(1 / diameter_nm, 2 * max(steps))
    # Where a masked beamstop hides the rod, the light beside it has nothing to be compared with.
    hidden = np.isnan(light) & (np.abs(qx) < width / 2)
    usable = usable & ~hidden.any(axis=int(np.argmax(steps)), keepdims=True)
    stripe = np.rint(qx[usable] / width).astype(int)
    rod = -int(stripe.min(initial=0))
    pixels = np.bincount(stripe + rod, minlength=rod + 1)
    mean = np.bincount(stripe + rod, light[usable], minlength=rod + 1) / np.maximum(pixels, 1)
    whole = pixels > 0.8 * np.median(pixels[pixels > 0]) if pixels.any() else pixels > 0
    brightest = int(np.argmax(mean * whole))
    plain = whole[rod] and abs(brightest - rod) > 1 and mean[brightest] > 1.5 * mean[rod]
    return abs(brightest - rod) * width if plain else 0.0
