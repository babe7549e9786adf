"""Complete volumes, and on them the paper's invariances of the intensity."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cssi_dask.analysis.alignment import relative_error
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.substrate import Substrate
from cssi_dask.simulation.shapes import Voxels
from cssi_dask.simulation.volumes import complete_volume, uniform_qz
from tests.fourier.brute_force import fourier_matrix

GRID = Grid(9, 6, 5.0, 4.0, 18)
SILICON = Substrate(9.25e-6, 2.5e-7)
MIRROR = Substrate(2e-4, 0.0)  # No absorption, and a critical angle above every exit angle: |R| = 1.
quick = settings(derandomize=True, deadline=None, max_examples=12)
seeds, angles = st.integers(0, 2**32 - 1), st.floats(0.1, 0.4)


def specimen(seed):
    return np.pad(np.random.default_rng(seed).random((5, 5, 5)) ** 6, ((0, 1), (2, 2), (2, 2)))


def intensity(density, angle, substrate=SILICON):
    return complete_volume(Voxels(density, 5.0, 4.0), Incidence(0.17, substrate, angle), GRID).intensity


@pytest.mark.parametrize("uniform", [False, True])
def test_volume_is_the_squared_sum_of_four_terms(uniform):
    beam, density = Incidence(0.17, SILICON, 0.26), specimen(0)
    volume = complete_volume(
        Voxels(density, 5.0, 4.0), beam, GRID, uniform_qz(GRID, beam) if uniform else None
    )

    def transform(qx, qy, qz):
        points = np.array(np.broadcast_arrays(4 * qz, 5 * qy, 5 * qx))
        return 100 * (fourier_matrix(points, GRID.shape) @ density.ravel()).reshape(points.shape[1:])

    expected = beam.intensity(transform, GRID.q_axis, GRID.q_axis[:, None], volume.qz[:, None, None])
    assert relative_error(volume.intensity, expected) < 1e-10
    assert volume.measured.all()
    assert volume.qz.min() > beam.qz_horizon
    assert np.isclose(volume.qz, beam.qz_specular).any() != uniform


@quick
@given(seeds, angles, st.integers(-2, 2), st.integers(-2, 2), st.sampled_from([1, -1]))
def test_shift_in_plane_and_sign_are_unseen(seed, angle, dy, dx, sign):
    moved = sign * np.roll(specimen(seed), (dy, dx), axis=(1, 2))
    assert relative_error(intensity(moved, angle), intensity(specimen(seed), angle)) < 1e-10


@quick
@given(seeds, angles)
def test_half_a_turn_is_unseen_only_for_unit_reflection(seed, angle):
    density = specimen(seed)
    turned = density[:, ::-1, ::-1]
    assert relative_error(intensity(turned, angle, MIRROR), intensity(density, angle, MIRROR)) < 1e-10
    assert relative_error(intensity(turned, angle), intensity(density, angle)) > 0.01


@quick
@given(seeds, angles)
def test_a_lift_and_an_inversion_are_seen(seed, angle):
    density = specimen(seed)
    for other in (np.roll(density, 1, axis=0), np.roll(np.flip(density), -1, axis=0)):
        assert relative_error(intensity(other, angle), intensity(density, angle)) > 0.01


@quick
@given(angles, st.integers(0, 5))
def test_a_layer_scatters_in_proportion_to_the_interference_function(angle, layer):
    beam, density = Incidence(0.17, SILICON, angle), np.zeros(GRID.shape)
    density[layer, 4, 4] = 1
    qz, z_nm = GRID.staggered_qz(beam), 4.0 * layer
    outgoing = 1 + beam.exit_reflection(qz) * np.exp(4j * np.pi * (qz - beam.qz_horizon) * z_nm)
    expected = np.abs(100 * beam.interference(z_nm) * outgoing) ** 2
    assert relative_error(intensity(density, angle)[:, 3, 7], expected) < 1e-9
