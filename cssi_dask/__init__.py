"""Coherent surface scattering imaging: from a rotation series to a 3-D density.

Names are imported when first used, so that commands which only read a status start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cssi_dask.errors import CssiError, DamagedStoreError, InputError, JobCancelledError

if TYPE_CHECKING:
    from cssi_dask.formats.growing import FrameFeed as FrameFeed
    from cssi_dask.job.example import write_example as write_example
    from cssi_dask.job.job import Job as Job
    from cssi_dask.job.job import load_job as load_job
    from cssi_dask.pipeline.drafting import init as init
    from cssi_dask.pipeline.resampling import filtered_frames as filtered_frames
    from cssi_dask.pipeline.resampling import resample as resample
    from cssi_dask.pipeline.resampling import write_filtered_frames as write_filtered_frames
    from cssi_dask.report.assessment import check as check
    from cssi_dask.report.output import open_output as open_output
    from cssi_dask.report.proposal import plan as plan
    from cssi_dask.report.proposal import write_rehearsal as write_rehearsal
    from cssi_dask.report.stage import write_report as write_report
    from cssi_dask.service.choose import select as select
    from cssi_dask.service.finish import finish_scan as finish_scan
    from cssi_dask.service.replay import prepare_replay as prepare_replay
    from cssi_dask.service.run import run as run
    from cssi_dask.service.serve import serve as serve
    from cssi_dask.service.status import JobHandle as JobHandle
    from cssi_dask.service.status import cancel as cancel
    from cssi_dask.service.status import list_queue as list_queue
    from cssi_dask.service.status import logs as logs
    from cssi_dask.service.status import status as status
    from cssi_dask.service.submit import batch_scripts as batch_scripts
    from cssi_dask.service.submit import submit as submit

__version__ = "0.1.0"

_HOMES = {
    "FrameFeed": "formats.growing",
    "finish_scan": "service.finish",
    "prepare_replay": "service.replay",
    "write_example": "job.example",
    "Job": "job.job",
    "load_job": "job.job",
    "init": "pipeline.drafting",
    "filtered_frames": "pipeline.resampling",
    "write_filtered_frames": "pipeline.resampling",
    "resample": "pipeline.resampling",
    "run": "service.run",
    "select": "service.choose",
    "JobHandle": "service.status",
    "cancel": "service.status",
    "list_queue": "service.status",
    "logs": "service.status",
    "status": "service.status",
    "submit": "service.submit",
    "batch_scripts": "service.submit",
    "serve": "service.serve",
    "check": "report.assessment",
    "open_output": "report.output",
    "plan": "report.proposal",
    "write_rehearsal": "report.proposal",
    "write_report": "report.stage",
}

__all__ = ["CssiError", "DamagedStoreError", "InputError", "JobCancelledError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
