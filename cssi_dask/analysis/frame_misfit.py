"""How far a density's frames are from the measured ones, leaving out what noise explains."""

import math

import numpy as np

from cssi_dask.arrays import Array


def unexplained_share(measured: Array, model: Array, q_par: Array) -> float:
    """The misfit in amplitude that neighbouring pixels share, relative to the amplitude itself.

    `measured[frame, row, column]` is NaN where there are no data, and `model` is on the same scale. Shot
    noise differs from pixel to pixel and speckles do not, so the product of neighbours' residuals holds the
    misfit alone, at any photon count. Pixels count by their `q_par[row, column]`, as they do in the
    reduction, or the specular rod would be all that mattered.
    """
    valid = np.isfinite(measured)
    if not valid.any():
        return math.nan
    level = np.sum(model * q_par, where=valid) / np.sum(np.broadcast_to(q_par, valid.shape), where=valid)
    residual = np.where(valid, (measured - model) * np.sqrt(q_par / (model + level)) / 2, 0)
    shared = max(
        np.sum(residual[:, 1:] * residual[:, :-1]), np.sum(residual[:, :, 1:] * residual[:, :, :-1]), 0
    )
    return math.sqrt(shared / np.sum(model * q_par, where=valid))
