"""Warnings about frames must fire on real trouble, and stay quiet on shot noise."""

import numpy as np
import pytest

from cssi_dask.analysis.frame_checks import blank_frames, negative_values_are, odd_frames, unflagged_gaps


@pytest.mark.parametrize("mean", [2, 30, 300, 1e6])
def test_shot_noise_and_slow_drift_are_not_odd(mean):
    counts = np.random.default_rng(0).poisson(mean * np.linspace(1.2, 0.8, 500)).astype(float)
    assert not np.any(odd_frames(counts, counts))
    assert not blank_frames(counts, whole_counts=True).any()


@pytest.mark.parametrize(
    ("frames", "factor"), [([0], 0.5), ([30, 31, 32], 0.7), (range(60, 100), 0.05), ([7], 9)]
)
def test_a_drop_or_a_flash(frames, factor):
    counts = np.random.default_rng(0).poisson(1e5, 100).astype(float)
    counts[frames] *= factor
    assert np.flatnonzero(odd_frames(counts, counts)[factor > 1]).tolist() == list(frames)


def test_empty_lines_of_a_faint_frame_are_not_gaps():
    frames = np.random.default_rng(0).poisson(np.geomspace(30, 1e-4, 300)[:, None], (2, 300, 100))
    assert (frames.sum(axis=(0, 2)) == 0).sum() > 20
    assert unflagged_gaps(frames, np.ones(frames.shape, bool)) == ([], [])


def test_flags_that_move_are_not_mistaken_for_a_subtraction():
    random, usable = np.random.default_rng(0), np.ones((60, 60), bool)
    frames = random.poisson(3, (2, 60, 60))
    assert negative_values_are(frames - 3, usable) == "data"
    frames[:, :5] = -1
    assert negative_values_are(frames, usable) == "flags"
    frames[random.random(frames.shape) < 0.1] = -1
    assert negative_values_are(frames, usable) == "unclear"


def test_a_few_negative_values_of_many_sizes_are_no_flags():
    frames = np.full((2, 100, 100), 500)
    frames[0, 0, :5] = -1, -2, -1, -2, -1
    assert negative_values_are(frames, np.ones((100, 100), bool)) == "flags"
    frames[0, 0, :5] = -1, -3, -4, -7, -12
    assert negative_values_are(frames, np.ones((100, 100), bool)) == "data"


def test_the_smooth_swing_behind_a_beamstop_is_no_drop():
    counts = 1e6 * (1 - 0.45 * np.exp(-(((np.arange(120) - 20) / 4) ** 2)))
    assert not np.any(odd_frames(counts, counts))
    counts[70:73] *= 0.6
    assert np.flatnonzero(odd_frames(counts, counts)[0]).tolist() == [70, 71, 72]
