"""`filtered_frames` and `resample`: the fitted intensity at the detector's pixels, or at any q."""

import os
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from cssi_dask.arrays import Array
from cssi_dask.errors import InputError
from cssi_dask.formats.writers.frame_export import write_frames
from cssi_dask.paths import expanded, matching
from cssi_dask.report.frame_comparison import as_filtered
from cssi_dask.storage.calibration_store import UprightSeries, read_correction
from cssi_dask.storage.output_folder import OutputFolder
from cssi_dask.storage.reduced_store import ReducedStore

_PIXELS_AT_ONCE = 2**22


def filtered_frames(output: str | os.PathLike[str], series: int = 0, frames: slice = slice(None)) -> Array:
    """The frames as the reduction fits them: the measured ones without most of their noise.

    They keep the stray light, the flux and the tilt that calibration found, but no zinger.

    Args:
        output: The job's output folder.
        series: The number of the series, from 0.
        frames: Which of the imported frames.
    Returns:
        [frame, row, column] in the units, cropping and binning of the imported frames. Masked pixels, and
            those under the horizon, are NaN.
    Raises:
        InputError: The series has no current reduction, or `frames` chooses none.
    """
    return np.concatenate(list(_filtered(output, series, frames)[0]))


def write_filtered_frames(
    output: str | os.PathLike[str],
    file: str | os.PathLike[str],
    series: int = 0,
    frames: slice = slice(None),
    *,
    overwrite: bool = False,
) -> tuple[int, int, int]:
    """Write `filtered_frames` to a file, a few at a time.

    Args:
        output, series, frames: As for `filtered_frames`.
        file: A .npy, .h5 or .tif file.
        overwrite: Replace an existing file.
    Returns:
        The shape (frames, rows, columns).
    Raises:
        InputError: As for `filtered_frames`, or the file exists or cannot be written.
    """
    chunks, shape = _filtered(output, series, frames)
    write_frames(expanded(file), chunks, shape, overwrite=overwrite)
    return shape


def resample(
    output: str | os.PathLike[str], qx: ArrayLike, qy: ArrayLike, qz: ArrayLike, series: int = 0
) -> Array:
    """The fitted intensity of a reduced series at any points.

    Args:
        output: The job's output folder.
        qx, qy, qz: Points that broadcast, in 1/nm without 2 pi, in the specimen's frame.
        series: The number of the series, from 0.
    Returns:
        The intensity, in the units of the frames. It is NaN under the horizon, and wherever the nearest voxel
            of the staggered grid was not measured.
    Raises:
        InputError: The series has not been reduced.
    """
    store = _reduced(OutputFolder.existing(output), series)
    volume, (method, coefficients) = store.volume(), store.model()
    qx, qy, qz = np.broadcast_arrays(*(np.asarray(q, dtype=float) for q in (qx, qy, qz)))
    grid = volume.grid
    row, column = (np.rint(q / grid.dq) + grid.fft_size // 2 for q in (qy, qx))
    # np.array keeps a single point an array.
    known = np.array((np.minimum(row, column) >= 0) & (np.maximum(row, column) < grid.fft_size))
    known &= (qz > volume.incidence.qz_horizon) & (qz <= max(volume.qz[-1], method.setup.q[2].max()))
    plane = np.searchsorted((volume.qz[1:] + volume.qz[:-1]) / 2, qz[known])
    known[known.copy()] = volume.measured[plane, row[known].astype(int), column[known].astype(int)]
    intensity = np.full(known.shape, np.nan)
    if known.any():
        intensity[known] = method.at_points(coefficients, qx[known], qy[known], qz[known])
    return intensity


def _reduced(output: OutputFolder, series: int) -> ReducedStore:
    if not output.reduced(series).exists():
        done = sorted(int(p.stem) for p in matching(output.reduced(0).parent, "*.zarr") if p.stem.isdecimal())
        cure = f"Choose from {', '.join(map(str, done))}." if done else "Run `cssi reduce` on its job first."
        raise InputError(f"{output.path} holds no reduction of series {series}. {cure}")
    return ReducedStore(output.reduced(series))


def _filtered(
    output: str | os.PathLike[str], series: int, frames: slice
) -> tuple[Iterator[Array], tuple[int, int, int]]:
    """Checks everything at once, and computes each chunk when it is asked for."""
    folder = OutputFolder.existing(output)
    store, imported = _reduced(folder, series), UprightSeries(folder.series(series))
    if store.attributes.get("series_contents") not in (None, imported.attributes["contents"]):
        raise InputError(
            f"The frames of series {series} in {folder.path} have changed since they were reduced. "
            "Run `cssi reduce` on its job again."
        )
    method, coefficients = store.model()
    count = len(imported.header.phi_deg)
    chosen, shape = np.arange(count)[frames], method.setup.detector.shape
    if not chosen.size:
        raise InputError(f"No frame was chosen: those of series {series} are numbered 0 to {count - 1}.")
    correction = read_correction(folder.calibration, series)
    step = max(1, _PIXELS_AT_ONCE // method.setup.usable.size)
    chunks = (
        as_filtered(imported, correction, method, coefficients, chosen[start : start + step])
        for start in range(0, len(chosen), step)
    )
    return chunks, (len(chosen), *shape)
