"""The forward model against BornAgain 21.2, pixel by pixel and with no fitted scale."""

import numpy as np
import pytest

from cssi_dask.physics.detector import Detector, turn
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.substrate import Substrate
from cssi_dask.simulation.frames import Camera
from cssi_dask.simulation.shapes import Box, Cylinder, Group
from tests.first_principles import bornagain, frames_of


def incidence(meta, number=0):
    return Incidence(
        meta["wavelength_nm"], Substrate(meta["delta"], meta["beta"]), meta["alpha_i_deg"][number]
    )


def upright_detector(shape, pixel_size_um, center_px):
    return Detector.facing(
        shape=shape,
        distance_mm=2000,
        pixel_size_um=pixel_size_um,
        center_px=center_px,
        up="+row",
        right="+column",
    )


def median_error(found, reference):
    return np.median(np.abs(found / reference - 1))


def directions(arrays):
    up, across = np.meshgrid(arrays["alpha_f"], arrays["theta_f"], indexing="ij")
    return np.stack([np.cos(up) * np.sin(across), np.cos(up) * np.cos(across), np.sin(up)], axis=-1)


def test_cylinder_directly_and_through_the_camera():
    arrays, meta = bornagain("cylinder")
    cylinder, beam, reference = Cylinder((0, 0), 640, (0, 200)), incidence(meta), arrays["intensity"][0, 0]
    detector = upright_detector(reference.shape, (150, 150), (-1 / 3, 170))
    assert median_error(beam.intensity(cylinder.transform, *detector.q(beam)), reference) < 1e-9
    frame = Camera(cylinder, beam, detector).frames([0.0])[0]
    assert median_error(frame / detector.solid_angle(), reference) < 1e-6


@pytest.mark.parametrize("number", range(3))
def test_boxes_with_no_symmetry_fix_every_sign(number):
    arrays, meta = bornagain("chiral_si")
    specimen, beam = Group([Box(*box) for box in meta["boxes_nm"]]), incidence(meta, number)
    angle = np.radians(beam.angle_deg)
    qx, qy, qz = np.moveaxis(directions(arrays) - [0, np.cos(angle), -np.sin(angle)], -1, 0) / 0.17
    for phi, reference in zip(meta["phi_deg"], arrays["intensity"][number], strict=True):
        assert median_error(beam.intensity(specimen.transform, *turn(qx, qy, phi), qz), reference) < 1e-9
        assert median_error(beam.intensity(specimen.transform, *turn(-qx, qy, phi), qz), reference) > 0.1


def test_a_flat_detector_records_the_solid_angle():
    arrays, meta = bornagain("series_a")
    detector = upright_detector((31, 129), (1100, 400), (-0.5, 64))
    np.testing.assert_allclose(detector.solid_angle(), arrays["solid_angle_factor"], rtol=1e-12)
    camera = Camera(Group([Box(*box) for box in meta["boxes_nm"]]), incidence(meta), detector)
    assert median_error(camera.frames(meta["phi_deg"][::7]), arrays["intensity"][0, ::7]) < 1e-6


def test_the_frames_that_other_tests_trust():
    arrays, meta = bornagain("chiral_si")
    constants = {key: meta[key] for key in ("wavelength_nm", "delta", "beta")}
    turned = -np.array(meta["phi_deg"])
    frames = frames_of(meta["boxes_nm"], directions(arrays), turned, incident_deg=0.26, **constants)
    assert median_error(frames, arrays["intensity"][1]) < 1e-6
