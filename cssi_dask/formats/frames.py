"""A series of detector frames, whatever files hold it."""

import importlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cssi_dask.arrays import Array, Mask
from cssi_dask.errors import InputError
from cssi_dask.formats.detect import format_of
from cssi_dask.formats.names import file_numbers, list_files, name_families, split_spec
from cssi_dask.formats.stack import (
    WHOLE,
    Absent,
    IncompleteFileError,
    Run,
    Stack,
    Window,
    check_frame_count,
    cut_short,
    listed,
    spans,
)

_READERS = {  # imported on demand, as some of their libraries are slow to load
    "numpy": "numpy_files",
    "zarr": "zarr_arrays",
    "hdf5": "hdf5_frames",
    "tiff": "tiff",
    "cbf": "cbf",
    "edf": "edf",
    "png": "png",
}


@dataclass(frozen=True)
class FrameSource:
    """Where each frame of a series is. It holds no pixels and no open file, so it can go to a worker.

    Frames are numbered from 0 as the scan declares them: one that is absent keeps its place.
    """

    name: str
    runs: tuple[Run, ...]
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    origins: tuple[Path, ...] = ()  # the files that were named, before any link was followed
    warnings: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        """The number of frames, absent ones included."""
        return sum(run.count or 0 for run in self.runs)

    @property
    def stacks(self) -> list[Stack]:
        """The runs that can be read."""
        return [run for run in self.runs if isinstance(run, Stack)]

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the data comes from, through links and virtual datasets. A Zarr store is a folder."""
        masks = (stack.pixel_mask[0] for stack in self.stacks if stack.pixel_mask)
        found = (file for run in self.runs for file in (*run.via, run.path))
        return tuple(dict.fromkeys((*self.origins, *found, *masks)))

    @property
    def present(self) -> Mask:
        """[frame]: whether the files hold it."""
        return np.repeat([isinstance(run, Stack) for run in self.runs], [run.count or 0 for run in self.runs])

    def require_complete(self, but: Sequence[int] = ()) -> None:
        """Raise `IncompleteFileError` if any frame is absent, other than those listed."""
        if reports := self.absences(but):
            raise IncompleteFileError(
                " ".join(reports[:5])
                + (f" {len(reports) - 5} more files are affected." if len(reports) > 5 else "")
                + ' To go on without these frames, set `missing_frames = "skip"` in the [[series]] table.'
            )

    def absences(self, but: Sequence[int] = ()) -> list[str]:
        """One sentence for each cause of absent frames."""
        frames: dict[str, list[int]] = {}
        excused = set(but)
        for start, run in self._placed():
            if isinstance(run, Absent):
                numbers = [n for n in range(start, start + (run.count or 0)) if n not in excused]
                if numbers or run.count is None:
                    frames.setdefault(run.reason, []).extend(numbers)
        return [
            f"No data for {'frame' + 's' * (len(numbers) > 1) + ' ' + spans(numbers)} of {self.count}: {reason}"
            if numbers
            else f"No data after the first {self.count} frames: {reason}"
            for reason, numbers in frames.items()
        ]

    def part(self, start: int, stop: int) -> "FrameSource":
        """Frames `start` to `stop` alone, numbered from 0: all that a task needs to carry."""
        runs: list[Run] = []
        for first, run in self._placed():
            low, high = max(start - first, 0), min(stop - first, run.count or 0)
            if low < high:
                runs.append(
                    run.sliced(low, high) if isinstance(run, Stack) else replace(run, count=high - low)
                )
        return FrameSource(self.name, tuple(runs), self.shape, self.dtype)

    def read(self, start: int, stop: int, window: Window = WHOLE) -> tuple[Array, Mask]:
        """data[frame, row, column] in the files' own type, and which of its pixels are flagged."""
        part = self.part(start, stop)
        part.require_complete()
        if not part.stacks:
            empty = np.empty((0, *self.shape), self.dtype)[:, window[0], window[1]]
            return empty, empty.astype(bool)
        pieces = [read_stack(stack, window) for stack in part.stacks]
        if len(pieces) == 1:
            return pieces[0][0].astype(self.dtype, copy=False), pieces[0][1]
        data, flagged = zip(*pieces, strict=True)
        return np.concatenate(data, dtype=self.dtype), np.concatenate(flagged)

    def _placed(self) -> Iterator[tuple[int, Run]]:
        start = 0
        for run in self.runs:
            yield start, run
            start += run.count or 0


def open_frames(spec: str, *, channel: int | None = None, allow_missing: bool = False) -> FrameSource:
    """Describe the frames that a job's `frames` value names, from headers alone.

    `spec` is a file, "file::array", a folder or a pattern. Frames that are declared and absent raise
    `IncompleteFileError`, unless `allow_missing`.
    """
    pattern, inside = split_spec(spec)
    files = list_files(pattern)
    if not files:
        problem = "matches no file" if set("*?") & set(pattern.name) else "does not exist"
        problem = "holds no detector files" if pattern.is_dir() else problem
        raise IncompleteFileError(f"{pattern} {problem}. Check the name and the folder.")
    check_frame_count(len(files), spec)
    by_file = [_inspect_or_absent(file, inside, channel, alone=len(files) == 1) for file in files]
    runs = _join_files(files, by_file)
    stacks = [run for run in runs if isinstance(run, Stack)]
    if not stacks:
        reasons = dict.fromkeys(run.reason for run in runs if isinstance(run, Absent))
        raise IncompleteFileError(f"{spec} has no frame that can be read. {' '.join(list(reasons)[:3])}")
    shape = Counter(stack.shape for stack in stacks).most_common(1)[0][0]
    if odd := next((stack for stack in stacks if stack.shape != shape), None):
        raise InputError(
            f"{odd.path} has frames of shape {odd.shape}, and the rest of {spec} has {shape}. "
            "Narrow the pattern to one scan of one detector."
        )
    warnings = list(dict.fromkeys(stack.note for stack in stacks if stack.note))
    if len(families := name_families(files)) > 1:
        warnings.append(f"{spec} matches files with different names ({listed(families)}): is it one scan?")
    dtype = np.result_type(*{stack.dtype for stack in stacks})
    source = FrameSource(spec, tuple(runs), shape, dtype, tuple(files), tuple(warnings))
    check_frame_count(source.count, spec)
    if not allow_missing:
        source.require_complete()
    return source


def inspect_file(path: Path, inside: str = "", channel: int | None = None) -> list[Run]:
    """The runs of frames in one file, from its headers. Raises `IncompleteFileError` if it is half written."""
    format = format_of(path)
    if format is None:
        raise InputError(
            f"{path} is not in a format that we read: HDF5 or NeXus, TIFF, CBF, EDF, .npy, .npz or Zarr."
        )
    if inside and format not in ("hdf5", "numpy", "zarr"):
        raise InputError(f'{path} is a {format.upper()} file, with no named arrays; leave out "::{inside}".')
    return reader(format).inspect(path, inside, channel)


def read_values(stack: Stack, window: Window = WHOLE) -> Array:
    """[frame, row, column] of a stack, exactly as stored."""
    data = reader(stack.format).read(stack, window)
    data = data[None] if data.ndim == 2 else data
    shape = (stack.count, *(len(range(size)[part]) for size, part in zip(stack.shape, window, strict=True)))
    if data.shape != shape:
        raise cut_short(stack.path, f"it gave values of shape {data.shape}, not {shape}")
    return data.astype(stack.dtype, copy=False)


def read_stack(stack: Stack, window: Window = WHOLE) -> tuple[Array, Mask]:
    """[frame, row, column] of a stack, and the pixels that are flagged, over the cutoff or never written."""
    data = read_values(stack, window)
    low, high = valid_range(stack)
    flagged = ~((data >= low) & (data <= high))
    if stack.format == "zarr":
        flagged |= reader("zarr").unwritten(stack, window)
    if stack.pixel_mask:
        flagged |= reader("hdf5").read_pixel_mask(*stack.pixel_mask)[window]
    return data, flagged


def valid_range(stack: Stack) -> tuple[float, float]:
    """The least and the greatest value that is a measurement and not a flag."""
    low: float
    high: float
    if stack.dtype.kind == "f":
        low, high = float(np.finfo(stack.dtype).min), float(np.finfo(stack.dtype).max)
    elif stack.dtype.kind == "b":
        low, high = 0, 1
    else:  # detectors flag with the top two values of an unsigned type, and saturate at the top of any
        low, high = 0, np.iinfo(stack.dtype).max - (2 if stack.dtype.kind == "u" else 1)
    if stack.cutoff is not None:
        high = min(high, int(np.ceil(stack.cutoff)) - 1)
    return low, high


def reader(format: str) -> Any:
    """The module that reads a format. Each has `inspect` and `read`."""
    return importlib.import_module(f"cssi_dask.formats.{_READERS[format]}")


def _inspect_or_absent(path: Path, inside: str, channel: int | None, *, alone: bool) -> list[Run]:
    try:
        return inspect_file(path, inside, channel)
    except IncompleteFileError as error:
        if alone:
            raise
        return [Absent(path, None, str(error))]


def _join_files(files: list[Path], by_file: list[list[Run]]) -> list[Run]:
    return [run for runs in by_file for run in runs]
