"""Frames of boxes, and a score against boxes, worked out with none of the product's code."""

import json
from pathlib import Path

import numpy as np
import scipy.optimize
import xarray as xr


def bornagain(name):
    """The arrays of a reference in tests/data, and its description."""
    with np.load(Path(__file__).parent / "data" / f"{name}.npz") as file:
        return dict(file), json.loads(str(file["meta"]))


def boxes_transform(boxes, qx, qy, qz):
    """`boxes` are [[x0, x1], [y0, y1], [z0, z1]] in nm. Each edge is the integral of exp(-2 pi i q r)."""

    def edge(q, ends):
        k = -2j * np.pi * np.where(np.abs(q) < 1e-10, 1e-10, q)
        return (np.expm1(k * ends[1]) - np.expm1(k * ends[0])) / k

    return sum(edge(qx, x) * edge(qy, y) * edge(qz, z) for x, y, z in boxes)


def frames_of(boxes, rays, turned_deg, *, incident_deg, wavelength_nm, delta, beta):
    """Intensity[frame, row, column] along `rays[row, column, (right, downstream, up)]`, of any length.

    The specimen has turned counterclockwise, seen from above, by `turned_deg`. The substrate casts a shadow.
    """

    def fresnel(angle):
        inside = np.sqrt((1 - delta + 1j * beta) ** 2 - np.cos(angle) ** 2)
        return (np.sin(angle) - inside) / (np.sin(angle) + inside)

    incident = np.radians(incident_deg)
    kx, ky, kz = np.moveaxis(rays / np.linalg.norm(rays, axis=-1, keepdims=True), -1, 0) / wavelength_nm
    down = np.sin(incident) / wavelength_nm
    r_in, r_out = fresnel(incident), fresnel(np.arcsin(np.abs(kz) * wavelength_nm))
    paths = ((1, kz + down), (r_in, kz - down), (r_out, down - kz), (r_in * r_out, -kz - down))
    q = kx + 1j * (ky - np.cos(incident) / wavelength_nm)
    q = q * np.exp(-1j * np.radians(turned_deg))[:, None, None]  # along the specimen's own axes
    amplitude = 0
    for x, y, z in boxes:
        heights = sum(r * boxes_transform([[(0, 1), (0, 1), z]], 0.0, 0.0, qz) for r, qz in paths)
        amplitude = amplitude + heights * boxes_transform([[x, y, (0, 1)]], q.real, q.imag, 0.0)
    return np.abs(amplitude) ** 2 * (kz > 0)


def score(output, boxes, q_max, qz_max):
    """The relative l2 error of result.zarr inside an ellipsoid of q, at the best shift in plane and scale."""
    density = xr.open_zarr(output / "result.zarr", consolidated=False, chunks=None)["density"]
    assert density.dims == ("z", "y", "x")
    dq = 1 / (1.6 * float(np.ptp(density["x"].values)))
    q, qz = np.arange(-int(q_max / dq), int(q_max / dq) + 1) * dq, np.linspace(-qz_max, qz_max, 41)
    inside = (q**2 + q[:, None] ** 2) / q_max**2 + (qz[:, None, None] / qz_max) ** 2 < 1
    z, y, x = (np.exp(-2j * np.pi * np.outer(k, density[d])) for k, d in ((qz, "z"), (q, "y"), (q, "x")))
    found = inside * (y @ np.tensordot(z, density.values.astype(float), axes=1) @ x.T)
    truth = inside * boxes_transform(boxes, q, q[:, None], qz[:, None, None])
    cross = np.sum(found.conj() * truth, axis=0) / np.linalg.norm(found) / np.linalg.norm(truth)

    def overlap(y_nm, x_nm):
        return (np.exp(2j * np.pi * np.outer(y_nm, q)) @ cross @ np.exp(2j * np.pi * np.outer(q, x_nm))).real

    shifts = np.linspace(-0.5, 0.5, 4 * len(q)) / dq
    nearly = shifts[list(np.unravel_index(overlap(shifts, shifts).argmax(), (len(shifts),) * 2))]
    best = scipy.optimize.minimize(lambda shift: -overlap(*shift).item(), nearly, tol=1e-9)
    return float(np.sqrt(1 - best.fun**2))
