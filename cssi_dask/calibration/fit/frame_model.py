"""The frames that a density gives on a misaligned stage, with the derivative and the adjoint of that map.

A pixel's amplitude is U + R D: the wave that leaves the specimen upwards, and the one that leaves downwards
and is then reflected. R has a sharp edge at the critical angle, so it is taken at every pixel. U and D are
smooth, so they are computed at a few nodes and interpolated. In plane, q changes so little along a column
that the layers are transformed at only a handful of rows. A film is brought into this form by
`film_slabs`.

Frames are [row, column, frame] here, so that every interpolation is one matrix product. All is in float32.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from cssi_dask.arrays import Array
from cssi_dask.calibration.fit.film_slabs import Slab, film_slabs
from cssi_dask.calibration.fit.stage_geometry import StageGeometry
from cssi_dask.calibration.rescattering import rescattered_light
from cssi_dask.fourier.layer_nufft import LayerNufft
from cssi_dask.jit import jit
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.substrate import Substrate
from cssi_dask.reduction.pixel_interpolation import skeleton

_NODE_TOLERANCE = 2e-6
"""Small, since this error is relative to the brightest pixel of a line."""
_DRIFT_TOLERANCE = 1e-3
_TABLE_SIZE = 2**14


@dataclass(frozen=True, eq=False)
class Nodes:
    """Where a `FrameModel` computes, and the matrices [pixel, node] that interpolate from there.

    `drift_matrix[row node, drift row]` interpolates the layers' transforms from `drift_rows`.
    """

    rows: Array
    row_matrix: Array
    columns: Array
    column_matrix: Array
    drift_rows: Array
    drift_matrix: Array

    @classmethod
    def of(cls, geometry: StageGeometry, grid: Grid) -> "Nodes":
        """Enough for any density within the grid's bounds, in this geometry or one near it."""
        height, width = geometry.detector.shape
        rows, columns = np.linspace(0, height - 1, 9), np.linspace(0, width - 1, 9)
        rays = _rays(geometry, rows, columns) @ geometry.tilt.matrices(np.zeros(1))[0].T
        radius_nm = grid.diameter_nm / 2 + 2 * grid.voxel_nm
        cycles = []
        for axis in (0, 1):
            steps = np.abs(np.diff(rays, axis=axis)) / geometry.incidence.wavelength_nm
            in_plane = radius_nm * np.hypot(steps[..., 0], steps[..., 1])
            cycles.append((8 * in_plane.max(), 8 * steps[..., 2].max() * grid.height_nm / 2))
        rows, row_matrix = _band_limited(height, math.ceil(2.1 * sum(cycles[0])) / 2)
        columns, column_matrix = _band_limited(width, math.ceil(2.1 * sum(cycles[1])) / 2)
        count = 3
        while 2 * (np.pi * cycles[0][0] / 2) ** count / math.factorial(count) > _DRIFT_TOLERANCE:
            count += 1
        if count >= len(rows):
            return cls(rows, row_matrix, columns, column_matrix, rows, np.eye(len(rows)))
        points = np.polynomial.chebyshev.chebpts1(count)
        on_rows, on_points = (
            np.polynomial.chebyshev.chebvander(x, count - 1) for x in (2 * rows / (height - 1) - 1, points)
        )
        drift_rows = (points + 1) * (height - 1) / 2
        return cls(rows, row_matrix, columns, column_matrix, drift_rows, on_rows @ np.linalg.inv(on_points))


class _Path(NamedTuple):
    """From the layers to the pixels, upwards or downwards. `factor[row, column, frame]` is None for one."""

    waves: Array
    sums: Array
    factor: Array | None


class FrameModel:
    """The frames at the clockwise rotations `phi_deg`, as a function of a density[z, y, x] on `grid`.

    `amplitude` is linear in the density, and `adjoint` is its adjoint. `intensity` gives the frames, and
    `change` and `gradient` are its derivative and the adjoint of that, about a given amplitude. Before any
    blur, a frame is its squared amplitude times `gain`.
    """

    def __init__(
        self, geometry: StageGeometry, grid: Grid, phi_deg: Array, nodes: Nodes | None = None
    ) -> None:
        self.geometry, self.grid, self.phi_deg = geometry, grid, phi_deg
        self.nodes = nodes = nodes or Nodes.of(geometry, grid)
        incidence = geometry.incidence
        wavenumber = 2 * np.pi / incidence.wavelength_nm
        tilts = geometry.tilt.matrices(phi_deg if geometry.tilt.wobble_deg else np.zeros(1))
        angle = math.radians(incidence.angle_deg)
        beam = tilts @ np.array([0, math.cos(angle), -math.sin(angle)])

        rays = _rays(geometry, nodes.drift_rows, nodes.columns)
        x, y, sine = (tilts[None] @ rays.transpose(1, 2, 0)[:, None]).transpose(
            2, 0, 1, 3
        )  # [column, frame, row]
        q = (x - beam[:, :1] + 1j * (y - beam[:, 1:2])) * np.exp(1j * np.radians(phi_deg))[:, None]
        q *= grid.voxel_nm / incidence.wavelength_nm
        self._nufft = LayerNufft(q.imag, q.real, grid.width)

        # The middle column's exit angles go into a matrix, and what each node's own differs by into `waves`.
        middle = np.array([(geometry.detector.shape[1] - 1) / 2])
        offset = (sine - _rays(geometry, nodes.drift_rows, middle)[:, 0, 2]).astype(np.float32)
        along = _rays(geometry, nodes.rows, middle)[:, 0, 2]
        kz = -beam[:, 2] / incidence.wavelength_nm
        incoming = incidence.substrate.wave_field(kz, grid.z_nm, incidence.wavelength_nm)
        incoming = (incoming * grid.voxel_volume_nm3).astype(np.complex64)[:, None, :]
        rays = _rays(geometry, *map(np.arange, geometry.detector.shape))
        sines = rays.astype(np.float32) @ np.ascontiguousarray(tilts[:, 2].T, np.float32)

        def paths(heights_nm: Array, lit: Array | None, factors: list[Array | None]) -> list[_Path]:
            phase = offset[..., None] * (heights_nm * wavenumber).astype(np.float32)
            down = np.empty(phase.shape, np.complex64)
            down.real, down.imag = np.cos(phase), np.sin(phase)
            waves = [down.conj(), down] if lit is None else [down.conj() * lit, down * lit]
            up = (
                nodes.drift_matrix[:, :, None]
                * np.exp(-1j * np.outer(along, heights_nm * wavenumber))[:, None]
            )
            up = up.reshape(len(along), -1).astype(np.complex64)
            return list(map(_Path, waves, (up, up.conj()), factors))

        self._incoming = incoming
        self._parts: list[tuple[Slab | None, list[_Path]]]
        if incidence.substrate.film:
            top = 2.0 ** (math.ceil(8 * math.log2(max(sines.max(), 1e-6))) / 8)
            self._parts = [
                (slab, paths(slab.heights_nm, None, [_at_pixels(each, top, sines) for each in slab.tables]))
                for slab in film_slabs(incidence.substrate, incidence.wavelength_nm, grid, top)
            ]
        else:  # Heights count from the middle, which halves the nodes.
            top = 2.0 ** math.ceil(math.log2(max(sines.max(), 1e-6)))
            table = _reflections(incidence.substrate, incidence.wavelength_nm, grid.height_nm, top)
            factors = [None, _at_pixels(table, top, sines)]
            self._parts = [(None, paths(grid.z_nm - grid.height_nm / 2, incoming, factors))]
        solid = (geometry.scale * geometry.detector.solid_angle()).astype(np.float32)
        self.gain = (sines > 0) * solid[:, :, None]
        variances = np.divide(geometry.blur_mm2, geometry.pixel_mm**2)
        self._blurs = [_blur_matrix(*each) for each in zip(geometry.detector.shape, variances, strict=True)]

    def amplitude(self, density: Array, *, reflected: bool = False) -> Array:
        """The complex amplitude[row, column, frame], up to a phase that does not depend on the density.

        With `reflected`, only the part that leaves the specimen downwards.
        """
        nodes, frames = self.nodes, len(self.phi_deg)
        layers = self._nufft.forward(density).reshape(len(nodes.columns), frames, -1, len(density))
        parts = []
        for slab, paths in self._parts:
            own = (layers[..., slab.layers] * self._incoming[..., slab.layers]) if slab else layers
            own = np.tensordot(own, slab.mixing, 1) if slab else own
            for waves, sums, factor in paths[reflected:]:
                values = (sums @ (own * waves).reshape(-1, sums.shape[1]).T).view(np.float32)
                values = nodes.column_matrix @ values.reshape(len(sums), -1, 2 * frames)
                values = (nodes.row_matrix @ values.reshape(len(sums), -1)).view(np.complex64)
                parts.append(values.reshape(len(values), -1, frames))
                if factor is not None:
                    parts[-1] *= factor
                if len(parts) > 1:
                    parts[0] += parts.pop()
        return parts[0]

    def adjoint(self, amplitude: Array) -> Array:
        """The adjoint of `amplitude`: a real array [z, y, x]."""
        nodes, frames = self.nodes, len(self.phi_deg)
        up = amplitude.conj()  # The real part of a transpose at this is that of the adjoint.
        slabs = []
        for slab, paths in self._parts:
            parts = []
            for waves, sums, factor in paths:
                part = up if factor is None else up * factor
                values: Array = nodes.row_matrix.T @ part.view(np.float32).reshape(len(part), -1)
                values = nodes.column_matrix.T @ values.reshape(len(sums), -1, 2 * frames)
                values = values.view(np.complex64).reshape(len(sums), -1).T @ sums
                values = values.reshape(len(waves), frames, *waves.shape[2:])
                values *= waves
                parts.append(values)
            own = np.add(parts[0], parts[1], out=parts[0])
            slabs.append(
                np.tensordot(own, slab.mixing.T, 1) * self._incoming[..., slab.layers] if slab else own
            )
        layers = slabs[0] if len(slabs) == 1 else np.concatenate(slabs, axis=-1)
        return self._nufft.transposed(layers.reshape(-1, self.grid.layers))

    def intensity(self, amplitude: Array) -> Array:
        """The frames[row, column, frame] of this amplitude."""
        return self.change(amplitude, amplitude, 1.0)

    def change(self, amplitude: Array, step: Array, factor: float = 2.0) -> Array:
        """How the frames change, to first order, when `step` is added to `amplitude`."""
        frames = np.empty(amplitude.shape, np.float32)
        _real_product(amplitude.ravel(), step.ravel(), np.float32(factor), frames.ravel())
        frames *= self.gain
        return self._blurred(frames)

    def gradient(self, amplitude: Array, frames: Array) -> Array:
        """The gradient of sum(frames * intensity) with respect to the density, about `amplitude`."""
        return 2 * self.adjoint(amplitude * (self._blurred(frames) * self.gain))

    def frames(self, density: Array) -> Array:
        """The frames[row, column, frame] of a density, in the DWBA."""
        return self.intensity(self.amplitude(density))

    def with_rescattering(self, frames: Array, density: Array) -> Array:
        """The `frames` of this density, with multiple scattering if the geometry has a contrast.

        It has no part in the derivatives. Most of it turns the phase of the whole amplitude, so those of the
        DWBA stay near enough.
        """
        if not self.geometry.contrast:
            return frames
        added = rescattered_light(self.geometry, self.grid, self.phi_deg, density)
        return np.maximum(frames + self._blurred(added), 0)

    def _blurred(self, frames: Array) -> Array:
        """The blur is its own adjoint."""
        down, across = self._blurs
        if down is not None:
            frames = (down @ frames.reshape(len(frames), -1)).reshape(frames.shape)
        return frames if across is None else across @ frames


def _rays(geometry: StageGeometry, rows: Array, columns: Array) -> Array:
    """[row, column, 3]: unit vectors towards these pixels."""
    rays = np.stack(geometry.detector.position_mm(rows[:, None], columns), axis=-1)
    return rays / np.linalg.norm(rays, axis=-1, keepdims=True)


@lru_cache(maxsize=4)
def _reflections(substrate: Substrate, wavelength_nm: float, height_nm: float, top: float) -> Array:
    """At even steps of the sine from 0 to `top`, as seen from half this height."""
    at = np.linspace(0, top, _TABLE_SIZE + 1)
    table = substrate.reflection(at, wavelength_nm) * np.exp(2j * np.pi / wavelength_nm * height_nm * at)
    return table.astype(np.complex64)


def _at_pixels(table: Array, top: float, sines: Array) -> Array:
    values = np.empty(sines.shape, np.complex64)
    _look_up(table, sines.ravel(), (len(table) - 1) / top, values.ravel())
    return values


@lru_cache(maxsize=16)
def _band_limited(size: int, cycles: float) -> tuple[Array, Array]:
    """Nodes, and the matrix from them, for any sum of waves of up to `cycles` over `size` pixels."""
    if 2 * cycles + 8 >= size:
        return np.arange(size), np.eye(size, dtype=np.float32)
    frequencies = cycles * np.sin(np.linspace(0, np.pi / 2, math.ceil(3 * cycles) + 20))
    phase = 2 * np.pi * np.outer(np.linspace(-0.5, 0.5, size), frequencies)
    index, matrix = skeleton(np.hstack([np.cos(phase), np.sin(phase)]), _NODE_TOLERANCE)
    return index, matrix.astype(np.float32)


@lru_cache(maxsize=8)
def _blur_matrix(size: int, variance: float) -> Array | None:
    """A Gaussian blur of `variance` square pixels, mirrored at the edges. It is smooth through zero."""
    if not variance:
        return None
    k = np.pi * np.arange(size) / size
    squared = (490 - 540 * np.cos(k) + 54 * np.cos(2 * k) - 4 * np.cos(3 * k)) / 180  # k^2, made periodic
    waves = scipy.fft.dct(np.eye(size), norm="ortho", axis=0)
    matrix = scipy.fft.idct(np.exp(-variance * squared / 2)[:, None] * waves, norm="ortho", axis=0)
    return np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(np.float32)


@jit
def _look_up(table: Array, values: Array, scale: float, out: Array) -> None:
    for index in range(len(values)):
        position = max(values[index] * scale, 0.0)
        below = min(int(position), len(table) - 2)
        out[index] = table[below] + np.float32(position - below) * (table[below + 1] - table[below])


@jit
def _real_product(first: Array, second: Array, factor: np.float32, out: Array) -> None:
    for index in range(len(out)):
        out[index] = factor * (
            first[index].real * second[index].real + first[index].imag * second[index].imag
        )
