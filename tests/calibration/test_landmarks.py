"""Landmarks in frames of known geometry, made from closed forms that share nothing with the search."""

import re
from dataclasses import replace

import numpy as np
import pytest

from cssi_dask.api.example_scan import SPECIMEN
from cssi_dask.calibration.landmarks import measure_geometry
from cssi_dask.calibration.rod import balanced_frames
from cssi_dask.calibration.spots import find_spots
from cssi_dask.experiment.alignment_findings import disagreement
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.pose import QUANTITIES
from cssi_dask.physics.substrate import Layer, Substrate
from cssi_dask.simulation.faults import Beamline, Faults, FaultyCamera

DELTA, BETA, WAVELENGTH_NM, PIXEL_RAD = 9.25e-6, 2.5e-7, 0.17, 2e-4
BOXES = [((-60, 40), (-50, -10), (0, 20)), ((-50, -15), (-10, 55), (0, 44)), ((15, 55), (5, 40), (0, 30))]
TURN = np.arange(12) * 30.0
SHAPE = (110, 101)


class Scene:
    """Small angles: rows run up, columns right, and the substrate is rolled about the horizon's middle."""

    def __init__(self, horizon=(31.3, 48.6), angle_deg=0.275, roll_deg=1.2):
        self.horizon, self.angle_deg, self.roll_deg = np.array(horizon), angle_deg, roll_deg
        self.angle, roll = np.radians(angle_deg), np.radians(roll_deg)
        self.beam = self.horizon - [self.angle / PIXEL_RAD, 0]
        up, right = (np.indices(SHAPE) - self.beam[:, None, None]) * PIXEL_RAD
        self.x = right * np.cos(roll) - up * np.sin(roll)
        self.z = up * np.cos(roll) + right * np.sin(roll) - self.angle * np.cos(roll)

    def speckle(self, phi_deg=TURN, boxes=BOXES):
        def segment(q, low, high):
            return (high - low) * np.sinc(q * (high - low)) * np.exp(-1j * np.pi * q * (low + high))

        def fresnel(s):
            inside = np.sqrt(s * s - 2 * DELTA + 2j * BETA)
            return (s - inside) / (s + inside)

        a, z = self.angle, np.maximum(self.z, 0)
        terms = [(1, z + a), (fresnel(a), z - a), (fresnel(z), a - z), (fresnel(a) * fresnel(z), -z - a)]
        heights = [sum(r * segment(s / WAVELENGTH_NM, *box[2]) for r, s in terms) for box in boxes]
        total = 0
        for phi in np.radians(phi_deg):
            q = (self.x + 0.5j * (a * a - z * z - self.x**2)) / WAVELENGTH_NM * np.exp(1j * phi)
            parts = (segment(q.real, *box[0]) * segment(q.imag, *box[1]) for box in boxes)
            total = total + np.abs(sum(map(np.multiply, heights, parts))) ** 2
        return 2000 * total / total.mean()

    def spot(self, height, peak, width_px=1.0):
        squared = (self.x**2 + (self.z - height) ** 2) / (width_px * PIXEL_RAD) ** 2
        return peak / (1 + squared / 2) ** 3

    def beams(self):
        return self.spot(-self.angle, 3e8) + self.spot(self.angle, 3e7)

    def truth(self, center_on):
        centre = self.horizon if center_on == "horizon" else self.beam
        return dict(zip(QUANTITIES, (*centre, self.angle_deg, self.roll_deg), strict=True))


def stated(center_on="direct_beam", **changes):
    """Off by 1.3 rows, 1.4 columns, 0.015 degrees and the whole roll."""
    dip_deg = 0.26 * (center_on == "direct_beam")
    keys = {"center_px": (30 - np.radians(dip_deg) / PIXEL_RAD, 50), "up": "+row", "right": "+column"}
    keys |= {"shape": SHAPE} | changes
    return Detector.facing(distance_mm=2000, pixel_size_um=(400, 400), dip_deg=dip_deg, **keys)


def measure(frame, center_on="direct_beam", detector=None, noise=True):
    counts = np.random.default_rng(1).poisson(np.nan_to_num(frame)) + 0 * frame if noise else frame
    incidence = Incidence(WAVELENGTH_NM, Substrate(DELTA, BETA), 0.26)
    detector = detector or stated(center_on)
    return measure_geometry(counts, detector, incidence, center_on, diameter_nm=200, height_nm=50)


def told(found, truth):
    """The errors of what was measured, each of which must be within its stated uncertainty's reach."""
    errors = {}
    for name in QUANTITIES:
        if each := getattr(found, name):
            errors[name] = abs(each.value - truth[name])
            assert errors[name] < 2.5 * each.uncertainty, name
    return errors


@pytest.mark.parametrize("center_on", ["direct_beam", "horizon"])
def test_two_spots_in_one_frame_give_everything_despite_gaps_and_hot_pixels(center_on):
    scene = Scene()
    frame = scene.speckle([20]) + scene.beams()
    frame[70:75], frame[:, 80:84], frame[12, 50] = np.nan, np.nan, np.nan
    frame[[3, 15, 50, 60], [47, 55, 52, 49]] = 1e9
    errors = told(measure(frame, center_on), scene.truth(center_on))
    assert max(errors["row"], errors["column"]) < 0.1
    assert errors["incident_angle_deg"] < 0.001
    assert errors["roll_deg"] < 0.15


@pytest.mark.parametrize(("up", "right"), [("-row", "-column"), ("+column", "-row"), ("-column", "+row")])
def test_any_mounting_gives_the_same_geometry(up, right):
    scene = Scene()
    frame = (scene.speckle() + scene.spot(scene.angle, 3e7))[:: int(up[0] + "1"), :: int(right[0] + "1")]

    def saved(pixel):
        flipped = [
            p if way[0] == "+" else n - 1 - p for p, way, n in zip(pixel, (up, right), SHAPE, strict=True)
        ]
        return tuple(flipped if "row" in up else flipped[::-1])

    frame = frame if "row" in up else frame.T
    detector = stated("horizon", shape=frame.shape, up=up, right=right, center_px=saved((30, 50)))
    truth = scene.truth("horizon") | dict(zip(("row", "column"), saved(scene.horizon), strict=True))
    errors = told(measure(frame, "horizon", detector), truth)
    assert max(errors["row"], errors["column"]) < 0.25
    assert errors["incident_angle_deg"] < 0.003
    assert errors["roll_deg"] < 0.1


def test_cropped_and_binned_frames_are_measured_in_their_own_pixels():
    scene = Scene()
    frame = scene.speckle()[36:, 10:100].reshape(37, 2, 45, 2).sum(axis=(1, 3))
    found = measure(frame, "horizon", stated("horizon").cropped(slice(36, None), slice(10, 100)).binned(2, 2))
    row, column = (scene.horizon - [36.5, 10.5]) / 2
    errors = told(found, scene.truth("horizon") | {"row": row, "column": column})
    assert set(errors) == {"row", "column", "roll_deg"}
    assert max(errors.values()) < 0.25
    assert "out of the frame" in found.absent["horizon"]


@pytest.mark.parametrize("boxes", [BOXES, [((-70, 70), (-70, 70), (0, 50))]])
@pytest.mark.parametrize("phi_deg", [[0], [37], TURN])
def test_speckle_and_the_hump_of_the_rod_are_not_the_specular_spot(boxes, phi_deg):
    scene = Scene()
    frame = scene.speckle(phi_deg, boxes)
    frame[55, 49] += 1e9  # a hot pixel just where the spot would be
    found = measure(frame, "horizon")
    assert {"direct_beam", "specular_spot"} <= set(found.absent)
    assert "incident_angle_deg" not in told(found, scene.truth("horizon"))


def test_a_horizon_alone_cannot_tell_the_row_of_the_direct_beam_from_the_angle():
    scene = Scene()
    found = measure(scene.speckle())
    assert set(told(found, scene.truth("direct_beam"))) == {"column", "roll_deg"}
    assert found.best.pixel(0, 0)[0] == pytest.approx(scene.horizon[0], abs=0.2)


@pytest.mark.parametrize("hidden", [np.nan, 0.0])
def test_light_past_a_beamstop_is_no_beam(hidden):
    scene = Scene()
    frame = scene.speckle() + scene.beams() + 20
    frame[:75, 46:54] = hidden
    found = measure(frame, "horizon")
    assert {"direct_beam", "specular_spot"} <= set(found.absent)
    assert told(found, scene.truth("horizon"))["row"] < 0.3


@pytest.mark.parametrize("horizon", [(31.3, 48.6), (31.0, 49.0), (31.45, 48.9)])
def test_a_narrow_beam_under_a_bright_pattern_is_not_called_hidden(horizon):
    scene = Scene(horizon)
    frame = (
        30 * scene.speckle([20]) + scene.spot(-scene.angle, 1e6, 0.55) + scene.spot(scene.angle, 3e9, 0.55)
    )
    found = measure(frame)
    assert found.landmarks["direct_beam"].position_px == pytest.approx(scene.beam, abs=0.25)
    assert told(found, scene.truth("direct_beam"))["incident_angle_deg"] < 0.002


@pytest.mark.parametrize(("width", "edge"), [(1.5, 19.3), (3, 20.2), (5, 20.3)])
def test_a_beam_that_a_stop_cuts_in_part_is_still_called_hidden(width, edge):
    rows, columns = np.indices((121, 121)) - 40
    light = 300 + 1e7 * 0.5 ** (4 * ((rows - 20) ** 2 + (columns - 20) ** 2) / width**2)
    passed = np.maximum(np.clip(columns + 0.5 - edge, 0, 1), columns < 8)
    frame = np.random.default_rng(0).poisson(light * passed).astype(float)
    assert [spot.cut for spot in find_spots(frame, np.array([55, 55]), np.array([65, 65]), 1.0)] == [True]


def measure_on(stack, delta_factor=1.0, row_error=0.0):
    """From the simulator, since the scenes have no layers. The true centre's row is 8 + `row_error`."""
    substrate = Substrate(DELTA, BETA, **stack)
    true = substrate.adjusted(
        {f"{name}.delta": each.delta * delta_factor for name, each in list(substrate.media.items())[:-1]}
    )
    detector = Detector.facing(
        shape=(100, 81),
        distance_mm=600,
        pixel_size_um=(150, 230),
        center_px=(8, 40),
        up="+row",
        right="+column",
    )
    incidence = Incidence(WAVELENGTH_NM, true, 0.27)
    line = Beamline(incidence, detector, 4, Faults(center_error_px=(row_error, 0)), "horizon")
    frame = FaultyCamera(SPECIMEN, line).frames([10, 70, 190, 250]).mean(axis=0)
    counts = np.random.default_rng(0).poisson(8000 * frame / frame.mean()).astype(float)
    incidence = replace(incidence, substrate=substrate)
    return measure_geometry(counts, detector, incidence, "horizon", diameter_nm=100, height_nm=30)


ALUMINA = {"layers": (Layer(1.37e-5, 2e-7, 100),)}


@pytest.mark.parametrize(
    ("stack", "delta_factor"),
    [(ALUMINA, 0.9), ({"film": Layer(4.4e-6, 7e-9, 60)}, 1.0), ({"film": Layer(4.4e-6, 7e-9, 60)}, 0.9)],
)
def test_the_yoneda_band_of_a_layer_or_film_does_not_move_a_right_centre(stack, delta_factor):
    found = measure_on(stack, delta_factor)
    assert "yoneda_band" in found.landmarks
    assert found.best.values[0] == pytest.approx(8, abs=0.05)
    assert (found.row, disagreement(found)) == (None, "")


def test_a_plain_error_is_still_mended_on_a_layer_and_a_small_one_on_a_native_oxide():
    assert measure_on(ALUMINA, 0.9, row_error=4).row.value == pytest.approx(12, abs=0.5)
    oxide = {"layers": (Layer(8.7e-6, 1.4e-7, 2),)}
    assert measure_on(oxide, 0.9, row_error=0.7).row.value == pytest.approx(8.7, abs=0.15)


def test_a_spot_beside_the_rod_is_not_the_specular_spot():
    frame = Scene().speckle() + Scene(horizon=(31.3, 52)).spot(np.radians(0.26), 3e7)
    found = measure(frame, "horizon")
    assert found.incident_angle_deg is None
    assert "off the rod" in found.absent["specular_spot"]


@pytest.mark.parametrize("level", [0.0, 0.05, 300.0, np.nan])
def test_a_frame_with_no_landmarks_tells_nothing(level):
    found = measure(np.full(SHAPE, level))
    assert [getattr(found, name) for name in QUANTITIES] == [None] * 4
    assert (len(found.landmarks), len(found.absent)) == (0, 5)
    assert found.best.values == pytest.approx(found.stated.values)


def test_frames_are_chosen_in_opposite_pairs_where_the_scan_has_them():
    phi_deg = -30 - 1.8 * np.arange(120)
    chosen = phi_deg[balanced_frames(phi_deg, 8)]
    assert chosen[:4] - chosen[4:] == pytest.approx(180)
    assert list(balanced_frames(np.arange(90.0), 3)) == [15, 45, 75]
    assert list(balanced_frames(np.zeros(1), 8)) == [0]


def test_a_lone_specular_spot_gives_the_angle_only_on_the_word_of_the_stated_centre():
    scene = Scene()
    found = measure(scene.spot(scene.angle, 3e4), detector=stated(center_px=tuple(scene.beam)))
    assert found.incident_angle_deg is None
    angle, roll = map(float, re.findall(r"(\S+) deg", found.notes[0]))
    assert (angle, roll) == (pytest.approx(0.275, abs=0.001), pytest.approx(1.2, abs=0.1))
