import numpy as np
import pytest

from cssi_dask.analysis.alignment import align, relative_error
from cssi_dask.errors import InputError
from cssi_dask.phasing.paper_recipe import paper_cycle, random_start
from cssi_dask.phasing.unreduced import Samples, UnreducedPhaser
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.substrate import Substrate
from cssi_dask.simulation.frames import Camera
from cssi_dask.simulation.shapes import Voxels
from tests.fourier.brute_force import fourier_matrix

BEAM = Incidence(0.17, Substrate(9.25e-6, 2.5e-7), 0.26)
GRID = Grid(13, 7, 5.0, 5.0, 25)
DETECTOR = Detector.facing(
    shape=(11, 27),
    distance_mm=1000,
    pixel_size_um=(1240, 1250),
    center_px=(0.5, 13),
    up="+row",
    right="+column",
)
PHI = np.arange(26) * 7.3


@pytest.fixture(scope="module")
def truth():
    density = np.zeros(GRID.shape)
    density[:3, 3:10, 3:5] = density[:5, 8:10, 3:8] = density[:2, 3:5, 7:10] = 1
    return density


@pytest.fixture(scope="module")
def samples(truth):
    frames = Camera(Voxels(truth, 5.0, 5.0), BEAM, DETECTOR).frames(PHI)
    frames[::3, 6, 4:9] = np.nan
    return Samples.from_frames(BEAM, DETECTOR, frames, PHI)


@pytest.fixture(scope="module")
def phaser(samples):
    return UnreducedPhaser([samples], GRID, nufft_tolerance=1e-3)


def test_only_valid_pixels_over_the_horizon_become_samples(samples):
    assert samples.intensity.shape == samples.qz.shape == (26 * 10 * 27 - 9 * 5,)


def test_a_specimen_is_reconstructed_from_its_frames(phaser, truth):
    density, support = random_start(GRID, 1.0, np.random.default_rng(0))
    for _ in range(7):
        density, support = paper_cycle(phaser, density, support)
    assert relative_error(align(density, truth), truth) < 0.1
    assert phaser.residuals(density).amplitude < 0.01


def test_series_with_pixels_of_different_sizes_share_one_scale(samples, truth):
    wide = DETECTOR.binned(1, 3)
    frames = 3 * Camera(Voxels(truth, 5.0, 5.0), BEAM, wide).frames(PHI[:4])
    both = UnreducedPhaser([samples, Samples.from_frames(BEAM, wide, frames, PHI[:4])], GRID, 1e-3)
    assert both.residuals(truth).amplitude < 0.01


def test_the_weights_make_a_norm_that_filling_can_complete(samples):
    grid = Grid(5, 3, 5.0, 5.0, 9)
    weights = UnreducedPhaser([samples], grid).project_columns.weights
    points = 5 * np.array(np.broadcast_arrays(BEAM.terms(samples.qz)[0], samples.qy, samples.qx))
    matrix = fourier_matrix(points, grid.shape)
    spectrum = np.linalg.eigvalsh(((matrix.conj().T * weights.ravel()) @ matrix).real)
    assert weights.min() > 0
    assert spectrum.max() < 1 + 1e-5
    assert np.median(spectrum) > 0.5


def test_frames_of_another_shape_and_dark_frames_are_refused():
    with pytest.raises(InputError, match="26 angles"):
        Samples.from_frames(BEAM, DETECTOR, np.ones((25, 11, 27)), PHI)
    with pytest.raises(InputError, match="positive intensity"):
        UnreducedPhaser([Samples.from_frames(BEAM, DETECTOR, np.zeros((26, 11, 27)), PHI)], GRID)
