"""The closed forms against quadrature over the shapes themselves, and frames against the closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cssi_dask.physics.detector import Detector, turn
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.substrate import Substrate
from cssi_dask.simulation.frames import Camera, count_photons
from cssi_dask.simulation.shapes import Box, Cylinder, Group, Sphere, Voxels

BEAM = Incidence(0.17, Substrate(9.25e-6, 2.5e-7), 0.26)
Q = np.concatenate([np.zeros((3, 1)), np.eye(3) / 50, np.random.default_rng(0).normal(0, 0.02, (3, 12))], 1)


def quadrature(*spans):
    """Gauss's points in a cuboid, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    points = np.meshgrid(*(low + (high - low) * (nodes + 1) / 2 for low, high in spans), indexing="ij")
    volume = np.prod([(high - low) / 2 for low, high in spans])
    return *(axis.ravel() for axis in points), volume * np.einsum("i,j,k", *[weights] * 3).ravel()


def box():
    *points, weights = quadrature((-20, 5), (3, 31), (2, 17))
    return Box((-20, 5), (3, 31), (2, 17), 0.7), points, 0.7 * weights


def cylinder():
    r, angle, z, weights = quadrature((0, 12), (0, 2 * np.pi), (0, 25))
    points = 9 + r * np.cos(angle), r * np.sin(angle) - 14, z
    return Cylinder((9, -14), 24, (0, 25), 2.0), points, 2 * r * weights


def sphere():
    r, angle, polar, weights = quadrature((0, 10), (0, 2 * np.pi), (0, np.pi))
    out = r * np.sin(polar)
    points = out * np.cos(angle) - 6, 8 + out * np.sin(angle), 13 + r * np.cos(polar)
    return Sphere((-6, 8, 13), 20, -1.0), points, -r * out * weights


def voxels():
    density = np.random.default_rng(1).random((4, 5, 6))
    z, y, x = np.indices(density.shape).reshape(3, -1)
    return Voxels(density, 3.0, 2.0), (3 * (x - 2.5), 3 * (y - 2), 2 * z), 18 * density.ravel()


def group():
    parts, points, weights = zip(box(), cylinder(), sphere(), voxels(), strict=True)
    return Group(parts), np.concatenate(points, axis=1), np.concatenate(weights)


each_specimen = pytest.mark.parametrize("make", [box, cylinder, sphere, voxels, group])


@each_specimen
def test_transform_is_the_integral_over_the_shape(make):
    specimen, points, weights = make()
    expected = np.exp(-2j * np.pi * Q.T @ np.array(points)) @ weights
    assert_allclose(specimen.transform(*Q), expected, rtol=1e-7)
    assert np.hypot(*points[:2]).max() == pytest.approx(specimen.radius_nm, rel=0.02)
    assert np.max(points[2]) == pytest.approx(specimen.top_nm, rel=0.02)


@each_specimen
def test_the_short_cuts_give_the_same_transform(make):
    specimen, q, qz = make()[0], Q[0, 3:8], Q[2, 3:6]
    assert_allclose(specimen.on_axes(q, qz), specimen.transform(q, q[:, None], qz[:, None, None]), rtol=1e-8)
    intensity = BEAM.intensity(specimen.transform, Q[0], Q[1], np.full(Q.shape[1], 0.07))
    assert_allclose(np.abs(specimen.amplitude(BEAM, Q[0], Q[1], 0.07)) ** 2, intensity, rtol=1e-8)


@pytest.mark.parametrize(("up", "right"), [("+row", "-column"), ("-row", "+column"), ("-column", "-row")])
def test_interpolated_frames_are_the_intensity_at_each_pixel(up, right):
    detector = Detector.facing(
        shape=(90, 80),
        distance_mm=1000,
        pixel_size_um=(300, 400),
        center_px=(50, 45),
        up=up,
        right=right,
        dip_deg=BEAM.angle_deg,
    )
    specimen, (qx, qy, qz) = group()[0], detector.q(BEAM)
    expected = BEAM.intensity(specimen.transform, *turn(qx, qy, 37.0), qz)
    expected *= detector.solid_angle() * detector.above_horizon()
    assert_allclose(Camera(specimen, BEAM, detector).frames([37.0])[0], expected, atol=1e-7 * expected.max())


def test_counts_are_poisson_and_do_not_depend_on_the_chunks():
    expected, seed = np.full((6, 50, 50), 7.0), np.random.SeedSequence(3)
    counts = count_photons(expected, seed)
    assert (counts.mean(), counts.var()) == pytest.approx((7, 7), rel=0.04)
    assert not np.array_equal(counts[0], counts[1])
    assert np.array_equal(count_photons(expected[4:], seed, first_frame=4), counts[4:])
