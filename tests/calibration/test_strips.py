from dataclasses import replace

import numpy as np
import pytest

from cssi_dask.calibration.correction import Calibration
from cssi_dask.calibration.fit.fit_problem import FitProblem
from cssi_dask.calibration.fit.fit_state import FitState
from cssi_dask.calibration.strips import narrowest_strip, on_strip
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.grid import Grid
from tests.calibration.faulty_frames import stated, surveyed

WIDE = Grid.covering(800, 24, 0.07, 0.16)


def calibration(shift_px=0):
    place = {"distance_mm": 2000, "pixel_size_um": (900, 120), "up": "+row", "right": "+column"}
    detector = Detector.facing(shape=(20, 401), center_px=(-0.5, 200), **place)
    geometry = replace(stated(on_direct_beam=False), detector=detector)
    frames = np.random.default_rng(0).poisson(100, (4, 20, 401)).astype("f4")
    series, fit = surveyed(geometry, frames, np.arange(4.0))
    fit = replace(fit, offsets={"center_column_mm": 0.12 * shift_px})
    return Calibration((series,), WIDE, FitState(np.empty(0), (fit,)))


@pytest.mark.parametrize("shift_px", [0, 20, -60])
def test_the_strip_lies_about_the_rod_that_the_landmarks_found_and_the_fit_may_go_on_there(shift_px):
    whole = calibration(shift_px)
    strip = narrowest_strip(whole, WIDE)
    assert np.mean(strip.columns[0]) == pytest.approx(200 + shift_px, abs=whole.series[0].bins[1])
    moved = on_strip(whole, whole.series, strip, 1)
    assert FitProblem(moved.series, moved.grid, None).is_plausible(moved.state)


def test_a_wide_beamstop_leaves_no_strip():
    whole = calibration()
    hidden = whole.series[0].mean
    hidden[:, hidden.shape[1] // 5 : -hidden.shape[1] // 5] = np.nan
    assert narrowest_strip(whole, WIDE) is None
