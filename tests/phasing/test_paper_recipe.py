from types import SimpleNamespace

import numpy as np
from scipy.ndimage import gaussian_filter

from cssi_dask.phasing.paper_recipe import paper_cycle, paper_recipe, random_start
from cssi_dask.phasing.problem import Estimate
from cssi_dask.physics.grid import Grid

GRID = Grid(21, 7, 5.0, 5.0, 41)


class Recorder:
    """A phaser that notes what it is asked, and changes nothing."""

    unit = 1.0

    def __init__(self):
        self.calls = []

    def hio(self, density, support, steps, beta=0.9):
        self.calls.append(("HIO", steps, beta))
        return density

    def er(self, density, support, steps):
        self.calls.append(("ER", steps))
        return density


def test_the_schedule_is_the_published_one():
    phaser, estimate = Recorder(), Estimate(GRID, np.zeros(GRID.shape), GRID.cylinder())
    for step in paper_recipe(SimpleNamespace(grid=GRID, phaser=lambda grid: phaser)):
        estimate = step.apply(estimate, np.random.default_rng(0))
    assert phaser.calls == [("HIO", 60, 0.9), ("ER", 40)] * 10 + [("ER", 200)]


def test_the_start_is_noise_up_to_a_tenth_in_a_cylinder_one_layer_lower():
    density, support = random_start(GRID, 30.0, np.random.default_rng(0))
    z, y, x = np.ogrid[:7, -10:11, -10:11]
    assert support[(z < 6) & (np.hypot(y, x) <= 10)].all()
    assert not support[(z == 6) | (np.hypot(y, x) > 10.5)].any()
    assert np.array_equal(density > 0, support)
    assert 2.99 < density.max() <= 3


def test_a_cycle_ends_positive_and_centred_in_a_support_cut_at_a_twentieth():
    centred = np.zeros(GRID.shape)
    centred[:3, 8:13, 7:14] = 2
    density, support = paper_cycle(Recorder(), -np.roll(centred, (3, -2), axis=(1, 2)), GRID.cylinder())
    assert np.array_equal(density, centred)
    assert np.array_equal(support, gaussian_filter(centred, 1, mode="constant") >= 0.1)
