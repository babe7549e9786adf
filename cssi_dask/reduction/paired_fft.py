"""The padded 2-D FFT of many Hermitian arrays, two to a complex one, in a buffer that is reused."""

from itertools import product

import numpy as np

from cssi_dask.arrays import Array, Mask
from cssi_dask.fourier.in_place import fft_in_place


class PairedFft:
    """Between `coefficients[y, x, pair]`, centred and zero off `disc`, and real `spectra[q, function]`."""

    def __init__(self, disc: Mask, pairs: int, size: int) -> None:
        self._disc = disc[:, :, None]
        self._padded = np.empty((size, size, pairs), complex)
        reach = len(disc) // 2
        self._gap = slice(reach + 1, size - reach)
        # Lag zero must sit at index zero, or the two functions of a pair would mix.
        self._halves = (
            (slice(reach, None), slice(0, reach + 1)),
            (slice(0, reach), slice(size - reach, None)),
        )

    def forward(self, coefficients: Array) -> Array:
        """The spectra, q flattened in FFT order. They may be changed in place before `backward`."""
        padded = self._padded
        for (y, y_padded), (x, x_padded) in product(self._halves, repeat=2):
            padded[y_padded, x_padded] = coefficients[y, x]
        for _, rows in self._halves:
            padded[rows, self._gap] = 0
            fft_in_place(padded[rows], axis=1)
        padded[self._gap] = 0
        fft_in_place(padded, axis=0)
        return padded.view(float).reshape(len(padded) ** 2, -1)

    def backward(self) -> Array:
        """The coefficients of the spectra that `forward` last returned, as they now stand."""
        padded = self._padded
        out = np.empty((*self._disc.shape[:2], padded.shape[2]), complex)
        fft_in_place(padded, axis=0, inverse=True)
        for _, rows in self._halves:
            fft_in_place(padded[rows], axis=1, inverse=True)
        for (y, y_padded), (x, x_padded) in product(self._halves, repeat=2):
            np.multiply(padded[y_padded, x_padded], self._disc[y, x], out=out[y, x])
        return out
