"""FFTs that reuse their buffer, for loops in which allocation would cost as much as the transform."""

import numpy as np
import scipy.fft

from cssi_dask.arrays import Array


def fft_in_place(values: Array, axis: int, inverse: bool = False) -> None:
    """Transform a complex array, or a view of one, along one axis. The inverse divides by the length."""
    result = (scipy.fft.ifft if inverse else scipy.fft.fft)(values, axis=axis, overwrite_x=True)
    if not np.may_share_memory(result, values):  # SciPy may overwrite, but does not promise to.
        values[...] = result
