"""Measure the centre, the incident angle and the roll of one frame: find its landmarks, and fit a pose."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.calibration.landmark_search import Landmark, LandmarkSearch
from cssi_dask.calibration.pose_fit import Measured, Statement, fit_pose, measured_values
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.pose import CenterOn, Pose
from cssi_dask.physics.tilt import Tilt

_HARMLESS_WOBBLE_DEG = 0.003


@dataclass(frozen=True)
class Wobble:
    """A measured wobble and its phase, as in a `Tilt`. The uncertainty holds in any direction."""

    deg: float
    phase_deg: float
    uncertainty_deg: float

    def contradicts(self, tilt: Tilt) -> bool:
        """Whether it differs from this tilt's beyond doubt, and by enough to matter."""
        stated = cmath.rect(tilt.wobble_deg, math.radians(tilt.wobble_phase_deg))
        difference = abs(cmath.rect(self.deg, math.radians(self.phase_deg)) - stated)
        return difference > max(3 * self.uncertainty_deg, _HARMLESS_WOBBLE_DEG)


@dataclass(frozen=True, eq=False)
class Measurement:
    """What the landmarks of one frame tell, in the pixels of that frame.

    `row`, `column`, `incident_angle_deg` and `roll_deg` are None where the frame cannot tell. `best` is the
    geometry nearest to the `stated` one that fits the landmarks, and is always whole: a Yoneda band alone
    may move the horizon without telling the row from the angle. `covariance` is that of its values. `absent`
    has a sentence for each landmark that is not in `landmarks`. `wobble` is told only by several frames.
    """

    row: Measured | None
    column: Measured | None
    incident_angle_deg: Measured | None
    roll_deg: Measured | None
    stated: Pose
    best: Pose
    covariance: Array
    landmarks: dict[str, Landmark]
    absent: dict[str, str]
    notes: tuple[str, ...]
    wobble: Wobble | None = None


def measure_geometry(
    frame: Array,
    detector: Detector,
    incidence: Incidence,
    center_on: CenterOn,
    *,
    diameter_nm: float,
    height_nm: float,
    roll_deg: float = 0.0,
    pitch_deg: float = 0.0,
) -> Measurement:
    """Find the landmarks of a frame, and the geometry that they imply.

    Args:
        frame: Counts[row, column] of one frame or the mean of many, with NaN where they are masked. It may be
            cropped and binned. Keep the pixels under the stated horizon if there are any.
        detector: The stated geometry of those pixels.
        incidence: The stated beam, substrate and incident angle.
        center_on: The ray that the centre refers to.
        diameter_nm: An upper bound on the specimen's width. No speckle is finer than it allows.
        height_nm: An upper bound on the specimen's height.
        roll_deg: The stated roll.
        pitch_deg: What a known wobble adds to the incident angle in this frame. The result leaves it out.

    Returns:
        What was measured, with uncertainties, in the pixels of `frame`.
    """
    stated = replace(Pose.stated(detector, incidence, center_on, roll_deg), pitch_deg=pitch_deg)
    search = LandmarkSearch(frame, stated)
    search.find_spots(diameter_nm)
    beams = list(search.statements)
    search.find_rod()
    search.find_edges(height_nm)
    # Two spots fix everything, and far better than the broad landmarks, which then only serve as a check.
    deciding = beams if len(search.spots) == 2 else search.statements
    row, column, angle, roll = told = measured_values(stated, deciding)
    best, covariance = fit_pose(stated, deciding, looseness=np.array([100 if each else 1 for each in told]))
    if angle is None and list(search.spots) == ["specular_spot"]:
        search.notes.append(_if_centred(stated, beams))
    return Measurement(
        row, column, angle, roll, stated, best, covariance, search.found, search.absent, tuple(search.notes)
    )


def _if_centred(stated: Pose, spot: list[Statement]) -> str:
    """Behind a beamstop, the centre is often known from a frame that was taken without it."""
    *_, angle, roll = fit_pose(stated, spot, looseness=np.array([1e-4, 1e-4, 100, 100]))[0].values
    return (
        f"If the stated centre is exact, the specular spot puts the incident angle at {angle:.4f} deg and "
        f"the roll at {roll:z.2f} deg. A frame that shows the direct beam too would settle it."
    )
