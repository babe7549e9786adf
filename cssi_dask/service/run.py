"""Running a job from start to finish in this process, on the cluster that it names."""

import os
from contextlib import ExitStack
from typing import Any

from distributed import Client

from cssi_dask.errors import CssiError, InputError, JobCancelledError
from cssi_dask.job.job import Job, load_job
from cssi_dask.pipeline.context import Context, Progress
from cssi_dask.pipeline.driver import Until, run_stages
from cssi_dask.pipeline.experiment import prepare
from cssi_dask.pipeline.memory import task_memory_bytes
from cssi_dask.pipeline.summary import Summary
from cssi_dask.report.stage import report_if_missing
from cssi_dask.service.clusters import connect
from cssi_dask.service.lease import driving
from cssi_dask.storage.output import OutputFolder


def run(
    job: str | os.PathLike[str] | dict[str, Any] | Job,
    *,
    output: str | os.PathLike[str] | None = None,
    until: Until = "report",
    client: Client | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run every stage up to `until` that is not yet done, and return the contents of summary.json.

    `job` is a job file, its tables as a dictionary, or a `Job`. `client` is a Dask client to use in place of
    the job's `[cluster]` table. Bad input raises `InputError` before anything is written.
    """
    job = load_job(job, output)
    if until == "simulate" and not job.simulation:
        raise InputError(
            "The job has no [simulation] table. Add one, or use `cssi import` for measured frames."
        )
    folder = OutputFolder(job.output)
    folder.check_free()
    experiment = prepare(job)
    folder.claim()
    with driving(folder.path) as lease, ExitStack() as stack:

        def start_cluster() -> Client:
            memory = task_memory_bytes(experiment)
            return client or stack.enter_context(
                connect(job.cluster, task_memory_bytes=memory, folder=folder.logs)
            )

        summary = Summary(folder)
        try:
            run_stages(Context(experiment, summary, start_cluster, progress, lease.file), until)
            if until == "report":
                stack.close()  # The report is drawn here, so the workers can go.
                report_if_missing(folder, summary)
        except JobCancelledError:
            summary.update(state="cancelled")
            raise
        except Exception as error:
            summary.update(state="failed", error=str(error) if isinstance(error, CssiError) else repr(error))
            raise
        except BaseException:
            summary.update(state="interrupted")
            raise
        summary.update(state="done", stage=until, progress=None)
    return summary.contents
