"""Reduction by planes: the paper's least-squares fit, in a basis that makes it two-dimensional.

The model is I(q_par, qz) = sum over b of phi_b(qz) c_b(q_par), where each real c_b is the transform of a
function that lives in a disc. Two of them share one complex array, so `coefficients[y, x, pair]` holds the
real-space form of c_2k + i c_2k+1.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import finufft
import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from cssi_dask.arrays import Array, Mask
from cssi_dask.fourier.conjugate_gradients import Operator
from cssi_dask.fourier.threads import in_blocks, in_shares
from cssi_dask.fourier.turned_nufft import TurnedNufft
from cssi_dask.physics.detector import turn
from cssi_dask.reduction.beamstop_hole import HoleCorrection, hole_radii
from cssi_dask.reduction.interface import Method, NormalEquations, Setup, Sums, distinct_masks
from cssi_dask.reduction.paired_fft import PairedFft
from cssi_dask.reduction.pixel_interpolation import Columns, Planes, Upright
from cssi_dask.reduction.preconditioner import RingPreconditioner
from cssi_dask.reduction.qz_basis import CUT, FILM_CUT, basis_mixture, determined_planes, intensity_family

_NUFFT_TOLERANCE = 1e-9
_PIXELS_PER_PRODUCT = 512
_PLANES_AT_ONCE = 16
_SINGLE_FROM = 2**19
"""Fewer coefficients are solved for in about a second anyway, and in double precision live and batch runs
agree far better than the solver's tolerance."""
_SINGLE_RANGE = 1e-12, 1e26
"""A right-hand side that peaks within this keeps clear of the ends of single precision's range."""

# A continuous specimen's intensity is not periodic in q, so the model's period is a few Nyquist lengths
# more than the measured range, and its disc a few steps wider than the autocorrelation.
_EXTRA_PERIOD = 3
_EXTRA_RADIUS = 2


def plane_blocks(count: int) -> list[slice]:
    """So many planes in blocks, each of which `PlanesMethod.transform_planes` can take alone."""
    return [slice(at, min(at + _PLANES_AT_ONCE, count)) for at in range(0, count, _PLANES_AT_ONCE)]


class PlanesMethod(Method):
    """The fast reduction. Its cost grows with the specimen's size and hardly with the detector's.

    `Method` describes its `setup`, its `plan` and its methods.
    """

    name = "planes"
    coefficient_dims = ("lag_y", "lag_x", "pair")
    tolerance = 1e-6
    max_iterations = 100
    patience = 30
    round_off = 1e-7

    def __init__(self, setup: Setup, plan: dict[str, Array] | None = None) -> None:
        super().__init__(setup, plan)
        self._upright = Upright.of(setup.incidence, setup.detector)
        self._step_nm = setup.grid.voxel_nm / (1 + _EXTRA_PERIOD / setup.grid.width)
        self._reach = math.ceil(setup.grid.diameter_nm / self._step_nm) + _EXTRA_RADIUS
        self._width = 2 * self._reach + 1
        self._fft_size = scipy.fft.next_fast_len(2 * self._width - 1)
        lags = np.arange(-self._reach, self._reach + 1)
        self._disc = np.hypot(lags[:, None], lags) <= self._reach
        self.plan = plan or self._make_plan()
        self._planes = Planes(self.plan["plane_qz"], self.plan["panel_edges"], self.plan["plane_table"])
        self._rhs_columns = Columns(self.plan["rhs_columns"], self.plan["rhs_matrix"])
        self._psf_columns = Columns(self.plan["psf_columns"], self.plan["psf_matrix"])
        self._on_nodes = self._basis(self._planes.qz)

    def _family(self, qz: Array) -> Array:
        grid = self.setup.grid
        return intensity_family(self.setup.incidence, grid.height_nm, 0.5 / grid.layer_nm, qz)

    def _basis(self, qz: Array) -> Array:
        """phi[qz, b]. Viewed as complex, it is phi_2k + i phi_2k+1."""
        return self._family(qz) @ self.plan["mixture"]

    def _levelled_family(self, qz: Array) -> Array:
        return self._family(qz) / self.setup.excess_gain(qz)[:, None]

    def _rows(self) -> tuple[Array, Array]:
        """The q_z of the rows that hold usable pixels, and halfway between those that are neighbours."""
        upright, usable = self._upright, self.setup.usable
        # The rows of the middle column stand for the q_z that one ring of q_par is sampled at.
        middle = np.array((upright.detector.shape[1] - 1) / 2)
        seen = upright.qz_by_column[upright.view(usable).T]
        ends = upright.row_at(np.array([seen.min(), seen.max()]), middle)
        rows = np.arange(math.floor(ends.min()) - 1, math.ceil(ends.max()) + 2)
        qz = np.sort(upright.detector.q_at(upright.incidence, rows, middle)[2])
        halfway = (qz[1:] + qz[:-1]) / 2
        hit = np.histogram(seen, halfway)[0] > 0
        on_rows = np.clip(qz[1:-1][hit], seen.min(), seen.max())
        return on_rows, halfway[1:-1][hit[1:] & hit[:-1]]

    def determined(self, qz: Array) -> Mask:
        if not self.setup.incidence.substrate.layered:
            return super().determined(qz)
        return determined_planes(self._levelled_family(qz) @ self.plan["mixture"], len(self._rows()[0]))

    def _make_plan(self) -> dict[str, Array]:
        upright, usable = self._upright, self.setup.usable
        on_rows, between_rows = map(self._levelled_family, self._rows())
        mixture = basis_mixture(on_rows, between_rows, FILM_CUT if upright.incidence.substrate.film else CUT)

        def functions_and_products(qz: Array) -> Array:
            # Random mixtures of the functions, so that a few hundred products stand for all of them.
            first, second = (
                self._family(qz) @ mixture @ np.random.default_rng(0).normal(size=(2, mixture.shape[1], 999))
            )
            second[:, ::3] = 1
            return first * second

        radius_nm = self._reach * self._step_nm
        depth_nm = 4 * self.setup.grid.height_nm
        planes = Planes.spanning(upright, usable, functions_and_products, depth_nm, 2 * radius_nm)
        rhs, psf = (Columns.spanning(upright, planes, factor * radius_nm) for factor in (1, 2))
        return {
            "mixture": mixture,
            "plane_qz": planes.qz,
            "panel_edges": planes.edges,
            "plane_table": planes.table,
            "rhs_columns": rhs.index,
            "rhs_matrix": rhs.matrix,
            "psf_columns": psf.index,
            "psf_matrix": psf.matrix,
        }

    def _compress(self, frames: Array, columns: Columns) -> Array:
        return columns.compress(self._planes.compress(self._upright, frames, self.setup.weights))

    @cached_property
    def _usual_weights(self) -> Array:
        return self._compress(self.setup.usable[None].astype(float), self._psf_columns)

    def compress(self, intensity: Array, valid: Mask) -> tuple[Array, ...]:
        masks, which = distinct_masks(valid)
        if len(masks) == 1 and np.array_equal(masks[0], self.setup.usable):
            weights = self._usual_weights
        else:
            weights = self._compress(masks.astype(float), self._psf_columns)
        shape = (len(valid), *weights.shape[1:])
        weights = np.broadcast_to(weights, shape) if len(masks) == 1 else weights[which]
        return self._compress(intensity, self._rhs_columns), weights

    def transform(self, chunks: Sequence[tuple[Array, ...]], phi_deg: Array) -> Sums:
        blocks = (
            self.transform_planes(block, [tuple(part[:, block] for part in each) for each in chunks], phi_deg)
            for block in plane_blocks(len(self._planes.qz))
        )
        return self.joined(blocks)

    def transform_planes(self, block: slice, chunks: Sequence[tuple[Array, ...]], phi_deg: Array) -> Sums:
        """The `psf` and the right-hand side's `lags` of one of the `plane_blocks`, plane by plane.

        `chunks` are results of `compress`, cut down to that block along their second axis.
        """
        qz, size, reach, angles = self._planes.qz[block], self._fft_size, self._reach, np.radians(phi_deg)
        lags, psf = np.empty((len(qz), self._width, reach + 1), complex), np.empty((len(qz), size, size))
        points = [
            self._step_nm * np.stack(self._upright.q_par(qz[:, None], columns.index), axis=1)
            for columns in (self._rhs_columns, self._psf_columns)
        ]

        def transform_some(first: int, last: int) -> None:
            for_rhs, for_psf = TurnedNufft(reach), TurnedNufft(2 * reach)
            padded = np.zeros((size, size // 2 + 1), complex)
            for plane in range(first, last):
                values, weights = (
                    np.concatenate([part[:, plane] for part in parts]) for parts in zip(*chunks, strict=True)
                )
                (x, y), (psf_x, psf_y) = points[0][plane], points[1][plane]
                lags[plane] = for_rhs(values, x, y, angles)
                spread = for_psf(weights, psf_x, psf_y, angles)
                padded[np.arange(-2 * reach, 2 * reach + 1), : 2 * reach + 1] = spread.conj()
                psf[plane] = scipy.fft.irfft2(padded, (size, size), norm="forward")

        in_shares(transform_some, len(qz))
        return {"lags": lags, "psf": psf}

    def joined(self, blocks: Iterable[Sums], real: DTypeLike = float) -> Sums:
        """What `transform` gives, from `transform_planes` of each block in turn. `real` is the PSF's type."""
        reach, basis = self._reach, self._on_nodes
        psf = np.empty((len(basis), self._fft_size, self._fft_size), real)
        halves = np.zeros((self._width, reach + 1, basis.shape[1]), complex)
        for block, sums in zip(plane_blocks(len(self._planes.qz)), blocks, strict=True):
            psf[block] = sums["psf"]
            for row, lags in zip(halves, sums["lags"].swapaxes(0, 1), strict=True):
                row += lags.T @ basis[block]
        first, second = halves[:, :, ::2], halves[:, :, 1::2]
        rhs = np.empty((self._width, self._width, basis.shape[1] // 2), complex)
        rhs[::-1, reach::-1] = first.conj() + 1j * second.conj()
        rhs[:, reach:] = first + 1j * second
        rhs[~self._disc] = 0
        return {"rhs": rhs, "psf": psf}

    def _node_points(self, columns: Columns, phi_deg: Array) -> Iterator[tuple[Array, Array]]:
        """For each plane, FINUFFT's coordinates (y, x)[frame * node] of the nodes at these rotations."""
        for qx, qy in zip(*self._upright.q_par(self._planes.qz[:, None], columns.index), strict=True):
            x, y = turn(2 * np.pi * self._step_nm * qx, 2 * np.pi * self._step_nm * qy, phi_deg[:, None])
            yield y.ravel(), x.ravel()

    def equations(self, sums: Sums) -> NormalEquations:
        return self._equations(sums, np.float64)

    def quick_equations(self, sums: Sums) -> NormalEquations:
        """Not with a hole in the data: the long solve that it takes lets single precision's errors grow."""
        peak = max(sums["rhs"].real.max(), -sums["rhs"].real.min())
        single = sums["rhs"].size >= _SINGLE_FROM and _SINGLE_RANGE[0] < peak < _SINGLE_RANGE[1]
        return self._equations(
            sums, np.float32 if single and not self._hole_radii(sums["psf"]) else np.float64
        )

    def _equations(self, sums: Sums, real: DTypeLike) -> NormalEquations:
        basis = self._on_nodes.astype(real)
        psf = sums["psf"].reshape(len(basis), -1)
        fft = PairedFft(self._disc, basis.shape[1] // 2, self._fft_size, real)

        def operator(coefficients: Array) -> Array:
            spectra = fft.forward(coefficients)

            def spread(block: slice) -> None:
                on_planes = basis @ spectra[block].T
                on_planes *= np.asarray(psf[:, block], real)
                np.matmul(on_planes.T, basis, out=spectra[block])

            in_blocks(spread, len(spectra), _PIXELS_PER_PRODUCT)
            return fft.backward()

        rhs = np.asarray(sums["rhs"], np.result_type(real, np.complex64))
        return NormalEquations(operator, rhs, self._preconditioner(sums["psf"], real))

    def _hole_radii(self, psf: Array) -> Sequence[float]:
        """A beamstop may hide all planes, or just those around the reflected beam."""
        basis = self._on_nodes
        specular = np.clip([self.setup.incidence.qz_specular], *self._planes.qz[[0, -1]])
        shares = np.stack([np.sum(basis**2, axis=1), (basis @ self._basis(specular)[0]) ** 2])
        return hole_radii(psf, shares, self._reach)

    def _preconditioner(self, psf: Array, real: DTypeLike) -> Operator:
        basis = self._on_nodes
        rings = RingPreconditioner(psf, basis, self._disc, real)
        if not (radii := self._hole_radii(psf)):
            return rings
        hole = HoleCorrection(psf, basis, self._disc, radii, real)
        return lambda residual: rings(residual) + hole(residual)

    def _mixed(self, coefficients: Array, qz: Array) -> Iterator[Array]:
        """For each q_z, the array whose transform has the intensity on that plane as its real part."""
        mixing = self._basis(qz).view(complex).conj()
        for start in range(0, len(qz), 16):
            yield from np.tensordot(mixing[start : start + 16], coefficients, axes=(1, 2))

    def on_planes(self, coefficients: Array, qz: Array) -> Array:
        lags_nm = np.arange(-self._reach, self._reach + 1) * self._step_nm
        waves = np.exp(-2j * np.pi * np.outer(self.setup.grid.q_axis, lags_nm))
        # Only the real part is wanted, so the lags at -x are folded onto those at x.
        across = (waves[:, self._reach :] * np.where(np.arange(self._reach + 1), 1, 0.5)).conj().view(float)
        out = np.empty((len(qz), len(waves), len(waves)))

        def sample(block: slice) -> None:
            for plane, mixed in zip(out[block], self._mixed(coefficients, qz[block]), strict=True):
                folded = mixed[:, self._reach :] + mixed[::-1, self._reach :: -1].conj()
                np.matmul((waves @ folded).view(float), across.T, out=plane)

        in_blocks(sample, len(qz), 8)
        return out

    def _sampler(self, count: int = 1) -> finufft.Plan:
        modes = (self._width, self._width)
        return finufft.Plan(2, modes, count, eps=_NUFFT_TOLERANCE, isign=-1, nthreads=1, upsampfac=2.0)

    def at_points(self, coefficients: Array, qx: Array, qy: Array, qz: Array) -> Array:
        pairs = np.ascontiguousarray(np.moveaxis(coefficients, 2, 0))
        nufft, out = self._sampler(len(pairs)), np.empty(qz.size)
        y, x = (2 * np.pi * self._step_nm * q.ravel() for q in (qy, qx))
        for start in range(0, qz.size, 2**16):
            block = slice(start, start + 2**16)
            nufft.setpts(y[block], x[block])
            mixing = self._basis(qz.ravel()[block]).view(complex).conj()
            out[block] = np.einsum("kn,nk->n", nufft.execute(pairs).reshape(len(pairs), -1), mixing).real
        return out.reshape(qz.shape)

    def on_detector(self, coefficients: Array, phi_deg: Array) -> Array:
        columns, nufft = self._rhs_columns, self._sampler()
        values = np.empty((len(phi_deg), len(self._planes.qz), len(columns.index)))
        planes = zip(
            self._mixed(coefficients, self._planes.qz), self._node_points(columns, phi_deg), strict=True
        )
        for plane, (mixed, points) in enumerate(planes):
            nufft.setpts(*points)
            values[:, plane] = nufft.execute(mixed).real.reshape(len(phi_deg), -1)
        return self._planes.expand(self._upright, columns.expand(values), self.setup.usable)
