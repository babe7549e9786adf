"""The last stage of a run."""

import logging
import time

from threadpoolctl import threadpool_limits

from cssi_dask.pipeline.summary import Summary
from cssi_dask.storage.output import OutputFolder

logger = logging.getLogger(__name__)


def report_if_missing(output: OutputFolder, summary: Summary) -> None:
    """A stale report has been removed with its result. One that fails is a warning: the result stands."""
    if output.report.exists():
        return
    started = time.monotonic()
    summary.update(stage="report", progress=None)
    try:
        from cssi_dask.report.contents import write_report

        with threadpool_limits(1):
            write_report(output.path)
    except Exception as error:
        logger.debug("The report failed.", exc_info=True)
        summary.warn(f"The result is complete, but its report failed ({error!r}). `cssi report` tries again.")
    summary.add_time("report", time.monotonic() - started)
