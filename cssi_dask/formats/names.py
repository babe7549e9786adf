"""From what the job file says to a list of files, in the order in which they were taken."""

import fnmatch
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cssi_dask.errors import InputError
from cssi_dask.formats.detect import format_by_ending, is_zarr
from cssi_dask.formats.stack import listed

_DIGITS = re.compile(r"([0-9]+)")
_DECIMALS = re.compile(r"((?:(?<![A-Za-z0-9])-)?[0-9]+(?:\.[0-9]+)?)")


def split_spec(spec: str) -> tuple[Path, str]:
    """The file and the name inside it, from "scan.h5::/entry/data/data"."""
    file, separator, inside = spec.rpartition("::")
    if not separator or _exists(Path(spec)) or (_exists(Path(spec).parent) and not _exists(Path(file))):
        return Path(spec), ""
    return Path(file), inside.strip()


def list_files(pattern: Path) -> list[Path]:
    """The files that a name, a folder or a pattern stands for, in numeric order. There may be none yet.

    `*`, `?` and `[0-9]` match as in a shell, but a name that exists as it is written stands for itself.
    """
    try:
        is_folder = pattern.is_dir() and not is_zarr(pattern)
        found = _data_in_folder(pattern) if is_folder else _matches(pattern)
    except (OSError, ValueError) as error:
        raise InputError(f"{pattern} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(found) > 1:
        found = _without_companions(found) or found
    return [file for _, file in sorted(zip(_sort_keys(found), found, strict=True))]


def file_numbers(files: Sequence[Path]) -> list[int] | None:
    """The running number in each name: the first that varies, if it is whole and rises from file to file."""
    keys = _sort_keys(files)
    if len(files) < 2 or len({tuple(key[::2]) for key in keys}) > 1:
        return None
    fields = (list(field) for field in zip(*(key[1::2] for key in keys), strict=True))
    running = next((field for field in fields if len(set(field)) > 1), [])
    whole = all(isinstance(number, int) and abs(number) < 2**40 for number in running)
    return running if running and whole and running == sorted(set(running)) else None


def metadata_file(path: Path) -> Path | None:
    """The `*_metadata.hdf` that APS 9-ID writes beside a data file or a whole scan, if it is there."""
    stem = path.stem
    while stem:  # scan_0001_00042.h5 may have its own, or share scan_0001_metadata.hdf
        for ending in (".hdf", ".h5", ".hdf5"):
            if _exists(sibling := path.with_name(f"{stem}_metadata{ending}")):
                return sibling
        stem = stem[: max(stem.rfind("_"), stem.rfind("."), 0)]
    return None


def name_families(files: Sequence[Path]) -> list[str]:
    """The distinct names, with `*` for each number. A series has one."""
    return sorted({_DECIMALS.sub("*", file.name) for file in files})


def _sort_keys(files: Sequence[Path]) -> list[list[Any]]:
    """Each name as text and numbers in turn.

    A dash or a dot is part of a number only in names such as phi_-0.5 and phi_1.25, where the sign or the
    whole part varies. In scan_1.9 and scan_1.10 it only separates.
    """
    numbers = [_DECIMALS.findall(str(file)) for file in files]
    real = any(
        len({number.startswith("-") for number in field}) > 1
        or (any("." in number for number in field) and len({number.split(".")[0] for number in field}) > 1)
        for field in zip(*numbers, strict=False)
    )
    return [
        [
            (float(part) if "." in part else int(part)) if index % 2 else part.lower()
            for index, part in enumerate((_DECIMALS if real else _DIGITS).split(str(file)))
        ]
        for file in files
    ]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):
        return False


def _matches(pattern: Path) -> list[Path]:
    if _exists(pattern):
        return [pattern]
    if pattern.parent == pattern:
        return []
    found = []
    for folder in filter(Path.is_dir, _matches(pattern.parent)):
        if _exists(folder / pattern.name):
            found.append(folder / pattern.name)
        elif set("*?[") & set(pattern.name):
            names = [entry.name for entry in folder.iterdir() if not entry.name.startswith(".")]
            chosen = fnmatch.filter(names, pattern.name.replace("[", "[[]")) or fnmatch.filter(
                names, pattern.name
            )
            found += [folder / name for name in chosen]
    return found


def _data_in_folder(folder: Path) -> list[Path]:
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    found = _without_companions([entry for entry in entries if format_by_ending(entry) not in (None, "png")])
    families = Counter(_DECIMALS.sub("*", file.name) for file in found)
    if len(families) > 1:
        raise InputError(
            f"{folder} holds several sets of data files: {listed(families)}. "
            f'Name one, as in "{folder.name}/{families.most_common(1)[0][0]}".'
        )
    return found


def _without_companions(files: list[Path]) -> list[Path]:
    """Drop the metadata files of APS 9-ID, and Eiger data files whose master is in the list too."""
    masters = {file.with_name(file.name.rpartition("_master.")[0] or ".none") for file in files}
    return [
        file
        for file in files
        if not file.stem.endswith("_metadata")
        and not (
            (data := re.fullmatch(r"(.+)_(?:data_[0-9]{6}|meta)\.h5", file.name))
            and file.with_name(data[1]) in masters
        )
    ]
