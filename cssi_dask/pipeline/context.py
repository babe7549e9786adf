"""What the stages of one run share: the experiment, the output folder, the cluster and the summary."""

import logging
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from distributed import Client

from cssi_dask.pipeline.experiment import Experiment
from cssi_dask.pipeline.summary import Summary
from cssi_dask.pipeline.tasks import TaskFunction, Terms, run_tasks
from cssi_dask.storage.output import OutputFolder, remove

logger = logging.getLogger(__name__)

_Result = TypeVar("_Result")

Progress = Callable[[str, float, int], None]
"""Told a stage's name, how many of its tasks are done (with fractions) and how many there are."""


class Context:
    """`connect` is called when a task first needs the cluster, so a finished job starts none."""

    def __init__(
        self,
        experiment: Experiment,
        summary: Summary,
        connect: Callable[[], Client],
        progress: Progress | None = None,
        terms: Terms | None = None,
    ) -> None:
        self.experiment, self.job, self.summary = experiment, experiment.job, summary
        self.output = OutputFolder(experiment.job.output)
        self.terms = terms or Terms()
        self._connect, self._progress = connect, progress
        self._client: Client | None = None

    @property
    def client(self) -> Client:
        if self._client is None:
            self._client = self._connect()
        return self._client

    def withdraw_result(self) -> None:
        """A result never stands beside settings or stores that it was not made from."""
        remove(self.output.report)
        remove(self.output.result)

    def map(
        self, stage: str, function: TaskFunction[_Result], arguments: Sequence[tuple[Any, ...]]
    ) -> Generator[tuple[int, _Result], None, None]:
        """Run `function(task, *each)` on the cluster, and yield (index, result) as they end."""
        self.terms.check_not_cancelled()
        if not arguments:
            return
        self.withdraw_result()

        def on_progress(done: float) -> None:
            self.summary.advance(stage, done, len(arguments))
            if self._progress:
                self._progress(stage, done, len(arguments))

        client = self.client
        started = time.monotonic()
        on_progress(0)
        try:
            yield from run_tasks(client, function, arguments, self.terms, on_progress)
        finally:
            self.summary.add_time(stage, time.monotonic() - started)

    def run(
        self, stage: str, function: TaskFunction[_Result], arguments: Sequence[tuple[Any, ...]]
    ) -> list[_Result]:
        """`map`, waited for, with the results in order."""
        results = dict(self.map(stage, function, arguments))
        return [results[number] for number in range(len(arguments))]
