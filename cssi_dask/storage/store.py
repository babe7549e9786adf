"""Zarr stores that appear whole, say what they were made from, and notice damage.

Zarr reads a missing chunk as zeros and checks nothing by default. So every chunk is written and carries a
CRC, and a seal in the attributes covers the metadata and the name and size of every file.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from cssi_dask.arrays import Array
from cssi_dask.errors import DamagedStoreError, InputError
from cssi_dask.storage.output import FORMAT_VERSION, draft_of, remove

_CHUNK_BYTES = 32 * 2**20

Variables = Mapping[str, tuple[Sequence[str], Array] | tuple[Sequence[str], Array, dict[str, Any]]]
"""name: (dimension names, values), and optionally attributes, as xarray takes them."""


def fingerprint(*parts: Any) -> str:
    """A short hash of settings: anything JSON can hold, and arrays, paths and dataclasses."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return [value.dtype.str, value.shape, hashlib.sha256(np.ascontiguousarray(value)).hexdigest()]
        return str(value) if isinstance(value, Path) else vars(value)

    return hashlib.sha256(json.dumps(parts, default=plain, sort_keys=True).encode()).hexdigest()[:24]


def file_stamps(paths: Sequence[Path]) -> list[tuple[str, int, int, int]]:
    """What changes when any of these files does, or any file in these folders, even if its date is put back."""
    files = (file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path]))
    stats = ((file, file.stat()) for file in files if file.is_file())
    return [(str(file), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for file, stat in stats]


def create_array(
    group: zarr.Group,
    name: str,
    dims: Sequence[str],
    shape: tuple[int, ...],
    dtype: Any,
    *,
    chunks: tuple[int, ...] | None = None,
    attributes: dict[str, Any] | None = None,
    compress: bool = True,
) -> zarr.Array:
    """An empty array. By default it is cut along its first axis only."""
    if chunks is None:
        rows = _CHUNK_BYTES // max(1, int(np.prod(shape[1:])) * np.dtype(dtype).itemsize)
        chunks = tuple(max(1, size) for size in (min(rows, shape[0]), *shape[1:]))
    packing = [BloscCodec(cname="lz4", shuffle="bitshuffle")] if compress else []
    return group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        dimension_names=tuple(dims),
        compressors=[*packing, Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        attributes=attributes,
    )


def write_region(array: zarr.Array, where: Any, values: Array) -> None:
    """Write whole chunks, all-zero ones included. Each chunk has one writer."""
    array.with_config({"write_empty_chunks": True})[where] = values


def write_variables(group: zarr.Group, variables: Variables, *, compress: bool = True) -> None:
    for name, (dims, values, *rest) in variables.items():
        attributes = rest[0] if rest else None
        array = create_array(
            group, name, dims, values.shape, values.dtype, attributes=attributes, compress=compress
        )
        write_region(array, ..., values)


def publish(draft: Path, path: Path, kind: str, made_from: str, attributes: Mapping[str, Any]) -> None:
    """Seal a finished draft and move it to `path`, in place of whatever is there."""
    for leftover in draft.rglob("*.partial"):  # From a writer that was killed.
        leftover.unlink(missing_ok=True)
    contents = json.loads(json.dumps({**attributes}, allow_nan=False))
    contents |= {"format_version": FORMAT_VERSION, "kind": kind, "made_from": made_from}
    zarr.open_group(draft, mode="r+").attrs.put(contents | {"seal": _seal(draft, contents)})
    path.parent.mkdir(parents=True, exist_ok=True)
    remove(path)
    try:
        draft.rename(path)
    except OSError:
        if not is_current(path, made_from):  # Dask may run one task twice; either copy will do.
            raise


def write_store(
    path: Path,
    kind: str,
    made_from: str,
    variables: Variables,
    attributes: Mapping[str, Any],
    *,
    compress: bool = True,
) -> None:
    """Write and publish a store in one go. `made_from` is the fingerprint of all that it depends on."""
    with _drafting(path) as draft:
        write_variables(zarr.create_group(draft), variables, compress=compress)
        publish(draft, path, kind, made_from, attributes)


@contextmanager
def _drafting(path: Path) -> Iterator[Path]:
    draft = draft_of(path)
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _seal(path: Path, attributes: Mapping[str, Any]) -> str:
    listing = []
    for array in sorted(entry for entry in path.iterdir() if entry.is_dir()):
        with os.scandir(array) as entries:
            chunks = sorted((entry.name, entry.stat().st_size) for entry in entries if entry.name[0] == "c")
        listing.append([array.name, json.loads((array / "zarr.json").read_bytes()), chunks])
    return fingerprint(listing, {key: value for key, value in attributes.items() if key != "seal"})


class Store:
    """A published store, opened for reading. Anything missing or changed raises `DamagedStoreError`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_dir():
            raise DamagedStoreError(f"{path} is missing. Run the job again to make it.")
        with self._reading("its metadata"):
            self._group = zarr.open_group(path, mode="r", use_consolidated=False)
            self.attributes: dict[str, Any] = dict(self._group.attrs)
            version = self.attributes["format_version"]
            if self.attributes["seal"] != _seal(path, self.attributes):
                raise ValueError("a file is missing, or has changed since it was written")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, from a later cssi-dask. Upgrade to open it."
            )

    @contextmanager
    def _reading(self, what: str) -> Iterator[None]:
        try:
            yield
        except (MemoryError, PermissionError):
            raise
        except Exception as error:  # Each codec and parser has errors of its own.
            raise DamagedStoreError(
                f"{self.path} is damaged: cannot read {what} ({error}). Run the job again to rebuild it."
            ) from error

    def names(self) -> list[str]:
        return sorted(entry.name for entry in self.path.iterdir() if entry.is_dir())

    def array(self, name: str) -> zarr.Array:
        """For its shape, type and chunks; values are taken with `read`."""
        with self._reading(name):
            return zarr.open_array(self.path / name, mode="r")

    def read(self, name: str, where: Any = ...) -> Array:
        array = self.array(name)
        with self._reading(name):
            return np.asarray(array[where])


def current(path: Path, made_from: str) -> Store | None:
    """The store at `path`, if it is whole and was made from just these inputs."""
    try:
        store = Store(path)
    except DamagedStoreError:
        return None
    return store if store.attributes["made_from"] == made_from else None


def is_current(path: Path, made_from: str) -> bool:
    return current(path, made_from) is not None
