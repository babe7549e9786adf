"""Whether the light in a frame lies where its geometry puts it. A wrong centre or `up` moves it."""

import math

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.physics.findings import Finding
from cssi_dask.physics.scan import Scan

_MAX_PIXELS_A_SIDE = 1500
_LEAST_PIXELS = 50


def misplaced(scan: Scan, frame: Array, diameter_nm: float) -> list[Finding]:
    """Warnings about `frame[row, column]`, best a mean of several, which is NaN where it has no data.

    Only plain faults are found. A small error of the centre shows in the picture that `cssi check` draws.
    """
    every = slice(None, None, math.ceil(max(frame.shape) / _MAX_PIXELS_A_SIDE))
    incidence, detector = scan.incidence, scan.detector.cropped(every, every)
    qx, _, qz = detector.q(incidence)
    # Square roots keep a hot pixel or the direct beam from deciding the matter.
    light = np.sqrt(np.maximum(frame[every, every], 0))
    known = np.isfinite(light)
    usable = known if scan.usable is None else known & scan.usable[every, every]
    rise = qz - incidence.qz_horizon
    band = min(-rise.min(), rise.max(), 3 * incidence.qz_horizon)
    clear = np.hypot(qx, qz) > incidence.qz_horizon  # Of the direct beam and its halo.
    above = light[usable & (rise > 0) & (rise < band)]
    below = light[known & clear & (rise < 0) & (rise > -band)]
    if min(above.size, below.size) >= _LEAST_PIXELS and below.mean() > 1.5 * above.mean():
        return [
            Finding(
                "warning",
                "horizon",
                "The frames are brighter under the horizon, in the substrate's shadow, than above it.",
                "Check detector.up, detector.center_px, detector.center_on and the incident angle.",
            )
        ]

    # The specular rod is the brightest upright stripe, if no beamstop hides it.
    width = max(
        1 / diameter_nm, 2 * float(max(np.abs(np.diff(qx, axis=axis)).max(initial=0) for axis in (0, 1)))
    )
    stripe = np.rint(qx[usable] / width).astype(int)
    first = min(stripe.min(initial=0), 0)
    pixels = np.bincount(stripe - first, minlength=1 - first)
    mean = np.bincount(stripe - first, light[usable], minlength=1 - first) / np.maximum(pixels, 1)
    full = pixels > 0.8 * pixels.max()
    brightest = int(np.argmax(mean * full))
    if full[-first] and abs(brightest + first) > 1 and mean[brightest] > 1.5 * mean[-first]:
        offset_mm = abs(brightest + first) * width * incidence.wavelength_nm * detector.distance_mm
        return [
            Finding(
                "warning",
                "centre",
                f"The brightest stripe lies {offset_mm:.2g} mm beside the stated specular rod.",
                "Check detector.center_px (row first, then column) and detector.up. If a beamstop hides the "
                "rod, put it in the mask.",
            )
        ]
    return []
