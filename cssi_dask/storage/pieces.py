"""Frames as they arrive in a live run: a small store for each group, until the series can be laid out."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from cssi_dask.physics.corrections import Recorded
from cssi_dask.storage.output import draft_of, remove
from cssi_dask.storage.store import Store, create_array, publish, write_region

Address = tuple[Path, int]
"""A piece, and a frame's index in it."""


def write_piece(path: Path, recorded: Recorded, frames: list[Any]) -> None:
    """`frames` describes each one. They are chunked singly, since they may be wanted in any order."""
    with _draft(path) as draft:
        group = zarr.create_group(draft)
        for name, values in vars(recorded).items():
            if values is not None and (name != "flagged" or values.any()):
                dims, chunks = ["frame", "row", "column"], (1, *values.shape[1:])
                write_region(
                    create_array(group, name, dims, values.shape, values.dtype.str, chunks=chunks),
                    ...,
                    values,
                )
        publish(draft, path, "piece", "", {"frames": frames})


def read_pieces(addresses: Sequence[Address]) -> Recorded:
    """These frames, in this order."""
    order = sorted(range(len(addresses)), key=lambda index: addresses[index])
    parts: list[dict[str, Any]] = []
    for path, group in groupby(order, lambda index: addresses[index][0]):
        store, where = Store(path), np.array([addresses[index][1] for index in group])
        rows = slice(where[0], where[-1] + 1) if (np.diff(where) == 1).all() else where
        parts.append({name: store.read(name, rows) for name in store.names()})
        parts[-1].setdefault("flagged", np.zeros(parts[-1]["sums"].shape, bool))
    back = slice(None) if order == sorted(order) else np.argsort(order)
    return Recorded(**{name: np.concatenate([part[name] for part in parts])[back] for name in parts[0]})


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    try:
        yield (draft := draft_of(path))
    finally:
        remove(draft)
