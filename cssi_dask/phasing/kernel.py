"""The fused float32 kernel of the collapsed iteration: everything between the two FFTs, block by block.

With X the padded transform of the density, K the layers' response and T = F* W F, one HIO step is

    a = K X + e,    d = a (sqrt(I) / |a| - 1),    g = K^H (d / sigma),    rho' = P_S (rho + Re IFFT(y + g)),
    e' = (1 - beta) e - beta (K (X - X') + d),    y' = (1 - beta) y - beta (T (X - X') + g).

X' is not known until the next step, so e and y are stored without it and completed there.

Within a block the rows are layers or planes, and the columns are the real parts of BLOCK columns followed by
their imaginary parts. Side 1 holds the conjugate of the amplitude at -q_par.
"""

import numba
import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.phasing.columns import BLOCK

REDUCE, FEED_BACK, FIT_NOISY, PREDICT = range(4)
"""What a sweep does: an ER step, an HIO step, a step on signed intensities, or only |K X|^2."""

IDENTITY, SHARED, MIXED = range(3)
"""A block's T: the identity, one real matrix for all its columns, or a complex one for each."""

_jit = numba.njit(
    cache=True, nogil=True, fastmath={"contract", "reassoc", "arcp", "nsz"}, error_model="numpy"
)
_f = np.float32
_TINY = _f(1e-30)


@_jit
def _unpack(spectrum: Array, plus: Array, minus: Array, x: Array) -> None:
    # Layers 2j and 2j + 1 were transformed as the real and imaginary parts of one array.
    for c in range(BLOCK):
        a, b = spectrum[plus[c]], spectrum[minus[c]]
        for z in range(0, len(x), 2):
            x[z, c], x[z, BLOCK + c] = a[z] + b[z], a[z + 1] - b[z + 1]
            x[z + 1, c], x[z + 1, BLOCK + c] = a[z + 1] + b[z + 1], b[z] - a[z]


@_jit
def _pack(spectrum: Array, plus: Array, minus: Array, g: Array) -> None:
    for c in range(BLOCK):
        a, b = spectrum[plus[c]], spectrum[minus[c]]
        for z in range(0, len(g), 2):
            a[z], a[z + 1] = g[z, c] - g[z + 1, BLOCK + c], g[z, BLOCK + c] + g[z + 1, c]
            b[z], b[z + 1] = g[z, c] + g[z + 1, BLOCK + c], g[z + 1, c] - g[z, BLOCK + c]


@_jit
def _to_sides(u: Array) -> None:
    # (Re K) X and (Im K) X become K X and conj(K) X.
    planes = len(u) // 2
    for p in range(planes):
        real, imaginary = u[p], u[planes + p]
        for c in range(BLOCK):
            ur, ui, vr, vi = real[c], real[BLOCK + c], imaginary[c], imaginary[BLOCK + c]
            real[c], real[BLOCK + c] = ur - vi, ui + vr
            imaginary[c], imaginary[BLOCK + c] = ur + vi, ui - vr


@_jit
def _from_sides(u: Array) -> None:
    planes = len(u) // 2
    for p in range(planes):
        plus, minus = u[p], u[planes + p]
        for c in range(BLOCK):
            pr, pi, mr, mi = plus[c], plus[BLOCK + c], minus[c], minus[BLOCK + c]
            plus[c], plus[BLOCK + c] = pr + mr, pi + mi
            minus[c], minus[BLOCK + c] = pi - mi, mr - pr


@_jit
def _reduce(u: Array, amplitude: Array, gain: Array) -> None:
    for p in range(len(u)):
        row, target, weight = u[p], amplitude[p], gain[p]
        for c in range(BLOCK):
            ar, ai = row[c], row[BLOCK + c]
            factor = (target[c] / np.sqrt(ar * ar + ai * ai + _TINY) - _f(1)) * weight[c]
            row[c], row[BLOCK + c] = ar * factor, ai * factor


@_jit
def _feed_back(
    u: Array, amplitude: Array, gain: Array, e: Array, beta: np.float32, carry: np.float32
) -> None:
    # Masked points have no amplitude, so their feedback follows K X, stays bounded, and has no gain.
    for p in range(len(u)):
        row, target, weight, stored = u[p], amplitude[p], gain[p], e[p]
        for c in range(BLOCK):
            kr, ki = row[c], row[BLOCK + c]
            er, ei = stored[c] + carry * kr, stored[BLOCK + c] + carry * ki
            ar, ai = kr + er, ki + ei
            factor = target[c] / np.sqrt(ar * ar + ai * ai + _TINY) - _f(1)
            dr, di = ar * factor, ai * factor
            keep = _f(1) if weight[c] > 0 else _f(0)
            stored[c] = keep * (er - beta * (er + kr + dr))
            stored[BLOCK + c] = keep * (ei - beta * (ei + ki + di))
            row[c], row[BLOCK + c] = dr * weight[c], di * weight[c]


@_jit
def _fit_noisy(u: Array, measured: Array, gain: Array, floor: Array) -> None:
    for p in range(len(u)):
        row, target, weight, noise = u[p], measured[p], gain[p], floor[p]
        for c in range(BLOCK):
            ar, ai = row[c], row[BLOCK + c]
            model = ar * ar + ai * ai
            factor = (target[c] - model) / (model + max(target[c], _f(0)) + noise[c] + _TINY) * weight[c]
            row[c], row[BLOCK + c] = ar * factor, ai * factor


@_jit
def _mixed_product(toeplitz: Array, x: Array, out: Array) -> None:
    layers = len(x)
    out[:] = 0
    for m in range(layers):
        total = out[m]
        for n in range(layers):
            t, row = toeplitz[m - n + layers - 1], x[n]
            for c in range(BLOCK):
                total[c] += t[c] * row[c] - t[BLOCK + c] * row[BLOCK + c]
                total[BLOCK + c] += t[c] * row[BLOCK + c] + t[BLOCK + c] * row[c]


@_jit
def sweep(
    mode: int,
    spectrum: Array,
    plus: Array,
    minus: Array,
    forward: Array,
    backward: Array,
    data: Array,
    gain: Array,
    extra: Array,
    y: Array,
    kind: Array,
    slot: Array,
    shared: Array,
    mixed: Array,
    beta: np.float32,
    carry: np.float32,
) -> None:
    """Replace the measured columns of `spectrum[q, layer]` by y + g.

    `extra` is e for FEED_BACK, the noise floor for FIT_NOISY and the output for PREDICT. `carry` is beta, or
    zero at a run's first step.
    """
    layers = forward.shape[1]
    x, g = np.empty((layers, 2 * BLOCK), np.float32), np.empty((layers, 2 * BLOCK), np.float32)
    product, u = np.empty((layers, 2 * BLOCK), np.float32), np.empty((len(forward), 2 * BLOCK), np.float32)
    for block in range(len(plus)):
        _unpack(spectrum, plus[block], minus[block], x)
        np.dot(forward, x, u)
        _to_sides(u)
        if mode == PREDICT:
            for p in range(len(u)):
                for c in range(BLOCK):
                    extra[block, p, c] = u[p, c] ** 2 + u[p, BLOCK + c] ** 2
            continue
        if mode == REDUCE:
            _reduce(u, data[block], gain[block])
        elif mode == FIT_NOISY:
            _fit_noisy(u, data[block], gain[block], extra[block])
        else:
            _feed_back(u, data[block], gain[block], extra[block], beta, carry)
        _from_sides(u)
        np.dot(backward, u, g)
        if mode == FEED_BACK:
            if kind[block] == SHARED:
                np.dot(shared[slot[block]], x, product)
            elif kind[block] == MIXED:
                _mixed_product(mixed[slot[block]], x, product)
            tx, step, stored = (
                (x if kind[block] == IDENTITY else product).ravel(),
                g.ravel(),
                y[block].ravel(),
            )
            for i in range(len(step)):
                now = stored[i] + carry * tx[i]
                stored[i] = now - beta * (now + tx[i] + step[i])
                step[i] += now
        _pack(spectrum, plus[block], minus[block], g)


@_jit
def clear(spectrum: Array, rows: Array) -> None:
    """Zero these rows of `spectrum[q, layer]`."""
    for row in rows:
        for z in range(spectrum.shape[1]):
            spectrum[row, z] = 0
