"""The shared service's queue: a folder of tickets, each moved by renaming it.

A waiting ticket lies in the folder itself, so the folder's permissions say who may submit. The service
moves it to `running/`, and from there to `done/`, `failed/` or `cancelled/`.
"""

import json
import os
import re
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from cssi_dask.errors import InputError
from cssi_dask.paths import expanded, matching
from cssi_dask.storage.output_folder import OutputFolder

QUEUE_STATES = ("queued", "running", "done", "failed", "cancelled")
MAX_PRIORITY = 100
MAX_TICKET_BYTES = 32 * 2**20
_SERVICE_FILE = ".service"
#: Any other file is not ours to move, as when the wrong folder was named as a queue.
_TICKET_NAME = re.compile(r"[0-9]{8}-[0-9]{6}-[0-9a-f]{8}\.json")


def _new_ticket_id() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(4)}"


@dataclass(frozen=True)
class Ticket:
    """A job as it was when submitted. Editing its file afterwards does not change it."""

    job: dict[str, Any]
    source: str  # The job file: it names the job in messages, and relative paths start from its folder.
    output: str
    live: bool = False
    priority: int = 0
    id: str = field(default_factory=_new_ticket_id)

    def save(self, folder: Path) -> Path:
        """Publish the ticket in `folder`, whole or not at all."""
        path = folder / f"{self.id}.json"
        _write_whole(path, json.dumps(asdict(self)))
        return path


def _write_whole(path: Path, text: str) -> None:
    draft = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with draft.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.chmod(0o644)  # The service runs under another account.
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_ticket(path: Path) -> Ticket:
    """Read a ticket, which anyone who may submit could have written."""
    found = path.lstat()
    if not stat.S_ISREG(found.st_mode) or found.st_size > MAX_TICKET_BYTES:
        raise InputError(f"{path.name} is not an ordinary file of at most {MAX_TICKET_BYTES >> 20} MiB.")
    try:
        ticket = Ticket(**{**json.loads(path.read_bytes()), "id": path.stem})
        kinds = zip(fields(Ticket), (dict, str, str, bool, int, str), strict=True)
        if any(type(getattr(ticket, key.name)) is not kind for key, kind in kinds):
            raise TypeError
        if abs(ticket.priority) > MAX_PRIORITY or "\0" in ticket.output:
            raise ValueError
        if not Path(ticket.source).is_absolute() or not Path(ticket.output).is_absolute():
            raise ValueError
    except (ValueError, TypeError, RecursionError, PermissionError):
        raise InputError(f"{path.name} is not a ticket. Submit jobs with `cssi submit --queue`.") from None
    return ticket


@dataclass(frozen=True)
class Queue:
    """The folder of a queue."""

    folder: Path

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> "Queue":
        folder = expanded(path)
        if not folder.is_dir():
            raise InputError(f"There is no queue at {path}. Check the name, or start one with `cssi serve`.")
        if OutputFolder(folder).is_ours():
            raise InputError(f"{path} is the output folder of a job. Name the folder of a queue.")
        return cls(folder.resolve())

    def place(self, state: str) -> Path:
        return self.folder if state == "queued" else self.folder / state

    def path(self, state: str, ticket_id: str) -> Path:
        return self.place(state) / f"{ticket_id}.json"

    def tickets(self, state: str) -> list[Path]:
        """The tickets in one state, in order of arrival by the file system's clock."""
        return [path for _, path in sorted(self._arrivals(state))]

    def _arrivals(self, state: str) -> Iterator[tuple[int, Path]]:
        for path in matching(self.place(state), "*.json"):
            if _TICKET_NAME.fullmatch(path.name):
                with suppress(FileNotFoundError):
                    yield path.lstat().st_mtime_ns, path

    def state_of(self, ticket_id: str) -> str | None:
        # In the order of travel, so that a ticket on the move is not missed.
        return next((state for state in QUEUE_STATES if os.path.lexists(self.path(state, ticket_id))), None)

    def error_of(self, ticket_id: str) -> str | None:
        with suppress(OSError):
            return (self.place("failed") / f"{ticket_id}.txt").read_text(encoding="utf-8", errors="replace")
        return None

    def move(self, ticket_id: str, old: str, new: str, error: str | None = None) -> bool:
        """Change a ticket's state. False if it is no longer in `old`."""
        if error:
            with suppress(OSError):
                _write_whole(self.place(new) / f"{ticket_id}.txt", error)
        try:
            self.path(old, ticket_id).rename(self.path(new, ticket_id))
        except FileNotFoundError:
            return False
        return True

    def publish_roots(self, write_roots: tuple[Path, ...], read_roots: tuple[Path, ...]) -> None:
        """So that a job outside them is refused on submission already."""
        roots = {"write": list(map(str, write_roots)), "read": list(map(str, read_roots))}
        _write_whole(self.folder / _SERVICE_FILE, json.dumps(roots))

    def published_roots(self) -> tuple[tuple[Path, ...], tuple[Path, ...]] | None:
        """The roots to write and to read of the last service here, if there has been one."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            roots = json.loads((self.folder / _SERVICE_FILE).read_bytes())
            return tuple(map(Path, roots["write"])), tuple(map(Path, roots["read"]))
        return None
