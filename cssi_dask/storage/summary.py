"""Keeps summary.json up to date while a job runs."""

import logging
import threading
import time
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from cssi_dask import __version__
from cssi_dask.errors import DamagedStoreError
from cssi_dask.storage.output_folder import FORMAT_VERSION, OutputFolder

logger = logging.getLogger(__name__)

_LIBRARIES = ("numpy", "scipy", "numba", "finufft", "dask", "distributed", "zarr")
_WRITE_EVERY_S = 2.0


class Summary:
    """The contents of summary.json. Each change is written by renaming, so readers see a whole file."""

    def __init__(self, output: OutputFolder) -> None:
        self._output = output
        self._lock = threading.RLock()
        self._written = 0.0
        self._timed: set[str] = set()
        earlier: dict[str, Any] = {}
        with suppress(DamagedStoreError):
            earlier = output.read_summary()
        self.contents: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "state": "running",
            "stage": None,
            "progress": None,
            "best_seed": None,
            "warnings": [],
            "seeds": [],
            "timings_s": earlier.get("timings_s", {}),
            "versions": {"cssi-dask": __version__} | {name: version(name) for name in _LIBRARIES},
        }
        self.update()

    def update(self, **entries: Any) -> None:
        with self._lock:
            self.contents |= entries
            self._output.write_summary(self.contents)
            self._written = time.monotonic()

    def warn(self, warning: str) -> None:
        if warning not in self.contents["warnings"]:
            logger.warning(warning)
            self.update(warnings=[*self.contents["warnings"], warning])

    def withdraw(self, warning: str) -> None:
        self.update(warnings=[each for each in self.contents["warnings"] if each != warning])

    def advance(self, stage: str, done: float, total: int) -> None:
        with self._lock:
            due = stage != self.contents["stage"] or time.monotonic() - self._written > _WRITE_EVERY_S
            if due and self.contents["state"] == "running":
                self.update(stage=stage, progress=round(done / total, 3))

    def add_time(self, stage: str, seconds: float) -> None:
        """Record a stage's time. A stage that this run skipped keeps the time of the run that did it."""
        with self._lock:
            timings = self.contents["timings_s"]
            timings[stage] = round(seconds + (timings[stage] if stage in self._timed else 0), 2)
            self._timed.add(stage)
