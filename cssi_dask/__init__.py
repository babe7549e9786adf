"""Coherent surface scattering imaging: from a rotation series to a 3-D density.

Names are imported when first used, so that commands which only read a status start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cssi_dask.errors import CssiError, DamagedStoreError, InputError, JobCancelledError

if TYPE_CHECKING:
    from cssi_dask.job.job import Job as Job
    from cssi_dask.job.job import load_job as load_job
    from cssi_dask.service.run import run as run

__version__ = "0.1.0"

_HOMES = {
    "Job": "job.job",
    "load_job": "job.job",
    "run": "service.run",
}

__all__ = ["CssiError", "DamagedStoreError", "InputError", "JobCancelledError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
