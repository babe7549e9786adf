"""The nonuniform Fourier transform as a matrix, and a check of adjoints."""

import numpy as np
import pytest


def fourier_matrix(points, shape, origin=0):
    """[point, voxel], for points[axis, ...] in cycles per voxel."""
    voxels = np.indices(shape).reshape(len(shape), -1).T - np.asarray(origin)
    return np.exp(-2j * np.pi * (voxels @ np.reshape(points, (len(shape), -1))).T)


def noise(shape, seed=0, real=False):
    a, b = np.random.default_rng(seed).normal(size=(2, *shape))
    return a if real else a + 1j * b


def assert_adjoint(forward, adjoint, x, y):
    """Over the reals, and for multiples of i too where the operator acts on complex arrays."""
    for z in (y, 1j * y) if np.iscomplexobj(y) else (y,):
        assert np.vdot(forward(x), z).real == pytest.approx(np.vdot(x, adjoint(z)).real, rel=1e-8)
