"""Fit the centre, the incident angle and the roll to statements of where rays meet the detector."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cssi_dask.arrays import Array
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.pose import Pose

_USUAL_ERROR_DEG = (0.02, 0.02, 0.02, 2.0)
"""How far a beamline's own figures for the four quantities tend to be off, the centre as an angle."""
_USEFUL_DEG, _USEFUL_ROLL_DEG = 0.01, 0.5


@dataclass(frozen=True)
class Measured:
    """A value with its standard uncertainty."""

    value: float
    uncertainty: float


@dataclass(frozen=True)
class Statement:
    """One thing that a landmark says: `error` of the true pose is zero, within `uncertainty`."""

    landmark: str
    error: Callable[[Pose], float]
    uncertainty: float


def measured_values(stated: Pose, statements: list[Statement]) -> list[Measured | None]:
    """Each of a pose's values, with no help from its own stated one; None if too uncertain to be of use."""
    pixel_deg = degrees_per_pixel(stated.stated_detector)
    useful = [*np.maximum(_USEFUL_DEG / pixel_deg, 1), _USEFUL_DEG, _USEFUL_ROLL_DEG]
    told: list[Measured | None] = []
    for index, limit in enumerate(useful):
        pose, covariance = fit_pose(stated, statements, looseness=np.where(np.arange(4) == index, 100, 2))
        error = math.sqrt(covariance[index, index])
        told.append(Measured(float(pose.values[index]), error) if error <= limit else None)
    return told


def degrees_per_pixel(detector: Detector) -> Array:
    """The angle of a step in the row, and of one in the column."""
    return np.degrees(
        np.linalg.norm([detector.row_step_mm, detector.column_step_mm], axis=1) / detector.distance_mm
    )


def fit_pose(stated: Pose, statements: list[Statement], looseness: ArrayLike = 1) -> tuple[Pose, Array]:
    """The pose by least squares, and its covariance, which landmarks that disagree widen.

    Each value is drawn towards the stated one, which is taken to be off by `looseness` times the usual error.
    """
    usual = np.divide(_USUAL_ERROR_DEG, [*degrees_per_pixel(stated.stated_detector), 1, 1])
    prior = usual * looseness

    def residuals(change: Array) -> Array:
        pose = replace(stated, values=stated.values + change)
        return np.array([*(each.error(pose) / each.uncertainty for each in statements), *(change / prior)])

    change, steps = np.zeros(4), 1e-3 * usual
    for _ in range(3):  # The problem is very nearly linear.
        here = residuals(change)
        jacobian = np.transpose([(residuals(change + d) - here) / d.sum() for d in np.diag(steps)])
        inverse = np.linalg.pinv(jacobian * prior) * prior[:, None]
        change = change - inverse @ here
    count = len(statements)
    spare = count - np.trace((jacobian @ inverse)[:count, :count])
    discord = max(1.0, float(np.sum(residuals(change)[:count] ** 2)) / max(spare, 1))
    covariance = (
        discord * inverse[:, :count] @ inverse[:, :count].T + inverse[:, count:] @ inverse[:, count:].T
    )
    return replace(stated, values=stated.values + change), covariance
