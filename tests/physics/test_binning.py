"""The bins that a job chooses, against the intensity in closed form."""

import numpy as np
import pytest

from cssi_dask.physics.binning import Region, binning_loss, widest_bins
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.substrate import Substrate
from cssi_dask.simulation.shapes import Box, Group

BEAM = Incidence(0.124, Substrate(4.9e-6, 7.4e-8), 0.19)
DETECTOR = Detector.facing(
    shape=(900, 900),
    distance_mm=9000,
    pixel_size_um=(75, 75),
    center_px=(-0.5, 450),
    up="+row",
    right="+column",
)
WHOLE = (slice(None), slice(None))


def pattern(specimen, detector=DETECTOR):
    return BEAM.intensity(specimen.transform, *detector.q(BEAM))


def test_the_default_bins_change_a_pattern_by_under_one_percent():
    specimen = Group([Box((-90, 70), (-40, -10), (0, 20)), Box((-90, -50), (-10, 40), (0, 50))])
    fine, errors = pattern(specimen), []
    assert widest_bins(DETECTOR, BEAM, 200, 50) == (11, 9)
    for bins in ((11, 9), (22, 18), (44, 36)):
        region = Region.covering(DETECTOR.shape, WHOLE, bins)
        binned, exact = (
            region.sum(fine[region.window]) / region.bin_size,
            pattern(specimen, region.of(DETECTOR)),
        )
        errors.append(np.linalg.norm(binned - exact) / np.linalg.norm(exact))
    assert errors == pytest.approx([0.0064, 0.021, 0.144], rel=0.02)


@pytest.mark.parametrize("width", [9, 30])
def test_the_stated_loss_is_that_of_the_finest_fringe(width):
    posts = Group([Box((x - 0.1, x + 0.1), (-0.1, 0.1), (0, 10)) for x in (-100, 100)])
    region = Region.covering(DETECTOR.shape, (slice(400, 401), slice(None)), (1, width))
    binned = region.sum(pattern(posts, DETECTOR.cropped(*region.window))) / width
    exact = pattern(posts, region.of(DETECTOR))
    stated = binning_loss(region.of(DETECTOR), BEAM, 200, 10, region.bins)
    assert 1 - np.std(binned) / np.std(exact) == pytest.approx(stated, rel=0.05)


def test_pixels_that_barely_sample_the_speckle_are_not_binned():
    assert widest_bins(DETECTOR, BEAM, 2000, 600) == (1, 1)
