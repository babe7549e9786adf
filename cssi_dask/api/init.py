"""`init`: drafts a job file from detector files, and marks what they do not say."""

import os
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from cssi_dask.errors import InputError
from cssi_dask.experiment.geometry import metadata_of
from cssi_dask.experiment.log_suggestions import Suggestion, find_suggestions
from cssi_dask.experiment.table.tabulating import draft_table
from cssi_dask.formats.file_names import split_spec
from cssi_dask.formats.frame_source import FrameSource, open_frames
from cssi_dask.formats.metadata import Found, Metadata
from cssi_dask.formats.readers.poni import read_poni
from cssi_dask.job.job_file import UNKNOWN
from cssi_dask.job.logged_values import anchored
from cssi_dask.paths import expanded

_LEAST_TURN_DEG = 10
_LEAST_STEP_DEG = 0.1
_MEANINGS = {
    "wavelength_nm": "Or give energy_kev in its place.",
    "distance_mm": "From the specimen to the detector.",
    "pixel_size_um": "One number, or [from row to row, from column to column].",
    "center_px": "[row, column] of the direct beam, from 0; whole numbers are pixel centres.",
    "up": 'The index direction away from the substrate: "+row", "-row", "+column" or "-column".',
    "right": "The index direction to the right, looking downstream. A wrong one mirrors the specimen.",
    "incident_angle_deg": "Between the beam and the substrate.",
}
_OPTIONS = """
# mask = { file = "mask.npy", bad = "nonzero" }
# mask_rectangles = [{ rows = [0, 100], columns = [40, 60] }]   # the beamstop and the reflected beam
# dark = "dark.h5"
# flat_field = { file = "flat.tif", operation = "divide" }"""


def init(
    data: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    job: str | os.PathLike[str] = "job.toml",
    *,
    poni: str | os.PathLike[str] | None = None,
    channel: int | None = None,
) -> Path:
    """Write a commented job file for measured frames. It runs once every "FILL IN" is replaced.

    Args:
        data: One series, or one for each incident angle, each named as the `frames` key would name it.
        job: The job file to write.
        poni: A pyFAI calibration to take the geometry from.
        channel: Which image to read, where a detector saves several for each frame.
    Returns:
        The absolute path of the job file.
    Raises:
        InputError: The data cannot be read, or the job file exists or cannot be written.
    """
    path = expanded(job).absolute()
    if os.path.lexists(path):
        raise InputError(f"{path} exists already, and is left as it is. Name another file with --output.")
    names = [data] if isinstance(data, str | os.PathLike) else data
    specs = [anchored(os.fspath(name), Path.cwd()) for name in names]
    sources = [open_frames(spec, channel=channel, allow_missing=True) for spec in specs]
    if len(sources) > 1 and all(source.count == 1 for source in sources):
        raise InputError('These are single frames. Put the pattern in quotes, as in: cssi init "scan/*.tif"')
    text = "\n".join(_lines(sources, path, expanded(poni).absolute() if poni else None, channel)) + "\n"
    try:
        with path.open("xb") as file:
            file.write(text.encode("utf-8", "replace"))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name another file with --output.") from None
    return path


def _lines(sources: list[FrameSource], path: Path, poni: Path | None, channel: int | None) -> Iterator[str]:
    found = [_metadata(source, poni) for source in sources]
    first, folder = found[0], path.parent
    yield from _comment(
        f"Replace every {UNKNOWN}, check the values that were found, then run cssi align, cssi check and "
        f"cssi run on {path.name}"
    )
    yield from ("", _entry("output", f"runs/{path.stem}"), "", "[beam]")
    yield from _known("wavelength_nm", first)
    yield from ("", "[substrate]")
    yield from _unknown("material", 'A formula or a name, such as "Si"; or give delta and beta in its place.')
    yield from ("", "[specimen]")
    yield from _unknown("diameter_nm", "Upper bounds: the specimen fits in this upright cylinder.")
    yield _entry("height_nm", UNKNOWN)
    yield '# material = "Au"    # what its solid parts are made of, which gives the density a scale'
    yield "# resolution_nm = 10   # use the detector only so far out, which is quicker"
    yield from ("", "[detector]")
    keys = ["up", "right"] if poni else ["distance_mm", "pixel_size_um", "center_px", "up", "right"]
    if poni:
        yield _entry("poni", _relative(str(poni), folder))
    for key in keys:
        yield from _known(key, first)
    yield from _OPTIONS.splitlines()[1:]
    for source, metadata in zip(sources, found, strict=True):
        yield from ("", "[[series]]")
        yield from _series(source, metadata, folder, channel)
        if _differs(metadata, first, "wavelength_nm"):
            yield from _comment(
                f"This series has a wavelength of {metadata.sound('wavelength_nm')} nm: is it the same beam?"
            )
        if own := [key for key in keys if _differs(metadata, first, key)]:
            yield from ("", "[series.detector]")
            for key in own:
                yield from _known(key, metadata)


def _metadata(source: FrameSource, poni: Path | None) -> Metadata:
    metadata = metadata_of(draft_table(source))
    if poni and (wavelength_nm := read_poni(poni).wavelength_nm):
        metadata.attempt("wavelength_nm", lambda: Found(float(f"{wavelength_nm:.12g}"), poni.name))
    return metadata


def _differs(metadata: Metadata, first: Metadata, key: str) -> bool:
    return bool(metadata.sound(key) != first.sound(key))


def _series(source: FrameSource, metadata: Metadata, folder: Path, channel: int | None) -> Iterator[str]:
    rows, columns = source.shape
    yield from _comment(
        f"{source.count} frame{'s' * (source.count > 1)} of {rows} x {columns} pixels ({source.dtype})."
    )
    gap = draft_table(source).numbering.gap
    for remark in (*source.warnings, *source.absences(), *([f"Take care: {gap}."] if gap else [])):
        yield from _comment(remark)
    yield _entry("frames", _relative(source.name, folder))
    if channel is not None:
        yield _entry("channel", channel)
    if source.absences() or gap:
        yield '# missing_frames = "skip"   # go on without the frames that are not there'
    yield from _known("incident_angle_deg", metadata)
    suggestions = find_suggestions(source)
    angles = [logged for logged in suggestions if logged.key == "rotation_deg" and _turns(logged)]
    if len(angles) == 1:
        yield from _comment(f"The one angle that changes from frame to frame: {_extent(angles[0])} degrees.")
        for warning in angles[0].warnings:
            yield from _comment(warning)
        yield _job_line(angles[0], folder)
    else:
        forms = '{ start = 0, step = 1 }, { file = "log.csv", column = "phi" }'
        own = '{ dataset = "/entry/phi" }' if source.stacks[0].format == "hdf5" else '{ header = "Phi" }'
        yield from _unknown(
            "rotation_deg", f"The specimen's rotation in each frame: {forms}, {own} or a list."
        )
    yield from _unknown(
        "rotation_sense",
        '"clockwise" or "counterclockwise", seen from above as the angle grows. '
        "A wrong one mirrors the specimen.",
    )
    for logged in suggestions:
        if [logged] != angles:
            yield f"# {_job_line(logged, folder)}   # {_extent(logged)}"


def _turns(logged: Suggestion) -> bool:
    """Far, or steadily in a short scan. A motor that only jitters or drifts does neither."""
    steps = np.diff(logged.values)
    return bool(np.ptp(logged.values) >= _LEAST_TURN_DEG or max(steps.min(), -steps.max()) >= _LEAST_STEP_DEG)


def _extent(logged: Suggestion) -> str:
    return f"from {logged.values.min():g} to {logged.values.max():g}"


def _job_line(logged: Suggestion, folder: Path) -> str:
    keys = logged.log.model_dump(exclude_none=True)
    keys |= {"file": _relative(keys["file"], folder)} if "file" in keys else {}
    return f"{logged.key} = {{ {', '.join(_entry(key, value) for key, value in keys.items())} }}"


def _known(key: str, metadata: Metadata) -> Iterator[str]:
    found = metadata.found.get(key)
    if found is None or found.doubt:
        yield from _unknown(key, f"{_MEANINGS[key]} {found.doubt if found else 'The files do not say.'}")
    else:
        yield from _comment(f"From {found.source}.")
        yield _entry(key, found.value)


def _unknown(key: str, explanation: str) -> Iterator[str]:
    yield from _comment(explanation)
    yield _entry(key, UNKNOWN)


def _entry(key: str, value: Any) -> str:
    if isinstance(value, list):
        return f"{key} = {[float(number) for number in value]}"
    return tomli_w.dumps({key: value}).strip()


def _comment(text: str) -> list[str]:
    """Names from files stay comments, whatever line breaks they hold."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return [
        f"# {line}" for line in textwrap.wrap(printable, 106, break_long_words=False, break_on_hyphens=False)
    ]


def _relative(spec: str, folder: Path) -> str:
    """Relative to the job file where the data lie under its folder, so that the two can move together."""
    path, inside = split_spec(spec)
    name = path.relative_to(folder) if path.is_relative_to(folder) else path
    return f"{name}::{inside}" if inside else str(name)
