"""Records which frames a live run has copied, and which partial sum holds each.

There is no journal to fall out of step with the data. Each piece and each sum lists its own contents and
appears whole, so a driver that starts again learns everything from the stores that it finds.
"""

import secrets
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cssi_dask.errors import DamagedStoreError
from cssi_dask.live.incoming.file_watcher import Stamp
from cssi_dask.paths import matching
from cssi_dask.storage.live_pieces import Address
from cssi_dask.storage.output_folder import remove
from cssi_dask.storage.zarr_store import Store


class CopiedFrame(NamedTuple):
    """A frame as it was read. `digest` stands for its pixels, and `header` for how they were to be taken."""

    key: str
    header: str
    stamp: Stamp
    newest: bool
    digest: str
    counts: float


class SummedFrame(NamedTuple):
    """All that a frame adds to the sums, called a term. The same pixels at the same angle count once."""

    digest: str
    rotation_deg: float
    exposure_s: float | None = None
    monitor: float | None = None
    transmission: float | None = None


@dataclass(eq=False)
class RunningSum:
    """One part of `PartialSums`. One task at a time extends it by the terms in `adding`, in a new store."""

    path: Path | None = None
    terms: frozenset[SummedFrame] = frozenset()
    adding: frozenset[SummedFrame] = frozenset()
    wrong_since: float | None = None


@dataclass
class CopiedFrames:
    """The frames of one series that have been read, by key, and where each set of pixels is kept."""

    folder: Path
    by_key: dict[str, CopiedFrame] = field(default_factory=dict)
    addresses: dict[str, Address] = field(default_factory=dict)

    @classmethod
    def recover(cls, folder: Path) -> "CopiedFrames":
        copies = cls(folder)
        for store in _stores(folder, "piece"):
            rows = store.attributes["frames"]
            copies.record(
                store.path, [CopiedFrame(key, header, tuple(s), *rest) for key, header, s, *rest in rows]
            )
        return copies

    def new_piece(self) -> Path:
        return _new_store(self.folder, "piece")

    def record(self, piece: Path, stored: list[CopiedFrame]) -> None:
        for index, copy in enumerate(stored):
            self.by_key[copy.key], self.addresses[copy.digest] = copy, (piece, index)

    def forget(self, piece: Path) -> None:
        """Its frames will be read again."""
        self.addresses = {digest: at for digest, at in self.addresses.items() if at[0] != piece}
        self.by_key = {key: copy for key, copy in self.by_key.items() if copy.digest in self.addresses}
        remove(piece)


@dataclass
class PartialSums:
    """The partial sums of one series. No frame is in two of its `parts`."""

    folder: Path
    parts: list[RunningSum] = field(default_factory=list)
    _replaced: list[Path] = field(default_factory=list)

    @classmethod
    def recover(cls, folder: Path) -> "PartialSums":
        """A killed driver may leave a sum beside the one that it grew from. The larger is kept."""
        found = [
            RunningSum(store.path, frozenset(SummedFrame(*row) for row in store.attributes["terms"]))
            for store in _stores(folder, "sums")
        ]
        sums = cls(folder)
        for part in sorted(found, key=lambda part: -len(part.terms)):
            if all(part.terms.isdisjoint(other.terms) for other in sums.parts):
                sums.parts.append(part)
            elif part.path:
                remove(part.path)
        return sums

    def new_store(self) -> Path:
        return _new_store(self.folder, "sums")

    def sound(self) -> list[RunningSum]:
        """The parts with a store, of which every term is still wanted."""
        return [part for part in self.parts if part.path and part.wrong_since is None]

    def lacking(self, wanted: Mapping[SummedFrame, object]) -> list[SummedFrame]:
        """The terms that no part holds or is being given, in the order of `wanted`."""
        held = frozenset().union(*(terms for part in self.parts for terms in (part.terms, part.adding)))
        return [term for term in wanted if term not in held]

    def idle_sum(self) -> RunningSum:
        if not (idle := [part for part in self.parts if not part.adding and part.wrong_since is None]):
            self.parts.append(RunningSum())
        return idle[0] if idle else self.parts[-1]

    def extend(self, part: RunningSum, path: Path) -> None:
        self._replaced += [part.path] if part.path else []
        part.path, part.terms, part.adding = path, part.terms | part.adding, frozenset()

    def review(self, wanted: Mapping[SummedFrame, object], now: float, patience_s: float) -> bool:
        """Drop the parts that hold a frame whose pixels or angle have since changed, and say if any was.

        A file that is caught in mid-update looks changed for a moment, hence the patience.
        """
        dropped = False
        for part in list(self.parts):
            if wanted.keys() >= part.terms:
                part.wrong_since = None
            elif part.wrong_since is None:
                part.wrong_since = now
            if part.wrong_since is not None and now - part.wrong_since >= patience_s and not part.adding:
                self.drop(part)
                dropped = True
        return dropped

    def drop(self, part: RunningSum) -> None:
        self._replaced += [part.path] if part.path else []
        self.parts.remove(part)

    def tidy(self, in_use: Collection[Path]) -> None:
        """Delete the stores that have been replaced, unless a preview is reading them."""
        for path in set(self._replaced) - set(in_use):
            remove(path)
            self._replaced.remove(path)


def _new_store(folder: Path, kind: str) -> Path:
    """Names sort by age, and a task left running by an earlier driver cannot have the same."""
    return folder / f"{kind}-{time.time_ns():020}-{secrets.token_hex(4)}.zarr"


def _stores(folder: Path, kind: str) -> Iterator[Store]:
    folder.mkdir(parents=True, exist_ok=True)
    for draft in matching(folder, ".*.draft"):
        remove(draft)
    for path in sorted(matching(folder, f"{kind}-*.zarr")):
        try:
            yield Store(path)
        except DamagedStoreError:
            remove(path)
