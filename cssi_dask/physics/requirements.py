"""What a measurement must satisfy before it can be inverted: the paper's experimental requirements."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cssi_dask.arrays import Array, Mask
from cssi_dask.physics.dwba import Incidence

BLIND_BELOW = 0.25
"""A height is blind where no interference function reaches this magnitude. It is 1 without a substrate."""

WEAK_BELOW = 0.15
"""The reflection is too weak when no |R_i| reaches this."""


def illumination(incidences: Sequence[Incidence], z_nm: ArrayLike) -> Array:
    """The magnitude of the strongest interference function at each height."""
    return np.max([np.abs(incidence.interference(z_nm)) for incidence in incidences], axis=0)


def sample_heights_nm(incidences: Sequence[Incidence], height_nm: float) -> Array:
    """Heights from the substrate to the specimen's top, fine enough to follow every standing wave."""
    periods = height_nm * max(incidence.qz_specular for incidence in incidences)
    return np.linspace(0, height_nm, min(200 * math.ceil(periods), 100_000) + 201)


def blind_heights_nm(incidences: Sequence[Incidence], height_nm: float) -> list[tuple[float, float]]:
    """The ranges of height, (from, to), that every incident angle leaves nearly dark."""
    z_nm = sample_heights_nm(incidences, height_nm)
    return [(float(z_nm[a]), float(z_nm[b])) for a, b in runs(illumination(incidences, z_nm) < BLIND_BELOW)]


def weak_reflection(incidences: Sequence[Incidence]) -> bool:
    """Whether the substrate reflects so little that no term of the DWBA reaches the lowest q_z."""
    return max(abs(incidence.reflection) for incidence in incidences) < WEAK_BELOW


def runs(flags: Mask) -> list[tuple[int, int]]:
    """The first and last index of each unbroken stretch of true values."""
    edges = np.flatnonzero(np.diff(flags.astype(int), prepend=0, append=0))
    return [(int(first), int(stop) - 1) for first, stop in zip(edges[::2], edges[1::2], strict=True)]
