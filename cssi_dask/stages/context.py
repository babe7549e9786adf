"""What the stages of one run share: the experiment, the output folder, the cluster and the summary."""

import copy
import logging
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from distributed import Client

from cssi_dask.execution.task import TaskFunction, Terms
from cssi_dask.execution.worker_pool import run_tasks
from cssi_dask.experiment.preparation import Experiment
from cssi_dask.job.job_file import Job
from cssi_dask.physics.grid import Grid
from cssi_dask.storage.output_folder import OutputFolder
from cssi_dask.storage.summary import Summary

logger = logging.getLogger(__name__)

_Result = TypeVar("_Result")

Progress = Callable[[str, float, int], None]
"""Told a stage's name, how many of its tasks are done (with fractions) and how many there are."""


class Context:
    """All that a stage is given: the experiment, the output folder, the summary, and a way to run tasks.

    `connect` is called when a task first needs the cluster, so a finished job starts none. A stage with few
    tasks lends them the idle cores: those in `terms`, or the threads of workers that have several.
    """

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

    def map(
        self, stage: str, function: TaskFunction[_Result], arguments: Sequence[tuple[Any, ...]]
    ) -> Generator[tuple[int, _Result], None, None]:
        """Run `function(task, *each)` on the cluster, and yield (index, result) as they end."""
        self.terms.check_not_cancelled()
        if not arguments:
            return
        self._client = self.client  # Starting the cluster is no part of the stage.
        self.output.withdraw_result()
        with self.timing(stage):
            self.report(stage, 0, len(arguments))
            yield from self._results(
                function, arguments, lambda done: self.report(stage, done, len(arguments))
            )

    def _results(
        self,
        function: TaskFunction[_Result],
        arguments: Sequence[tuple[Any, ...]],
        told: Callable[[float], None],
    ) -> Iterator[tuple[int, _Result]]:
        client, terms = self.client, self.terms
        terms = replace(terms, cores=max(terms.cores, min(client.nthreads().values(), default=1)))
        terms = replace(terms, threads=terms.threads_among(len(arguments)))
        return run_tasks(client, function, arguments, terms, told)

    def report(self, stage: str, done: float, total: int) -> None:
        """Say how far a stage is, in the summary and to the user."""
        self.summary.advance(stage, done, total)
        if self._progress:
            self._progress(stage, done, total)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time of the block to the stage's."""
        started = time.monotonic()
        try:
            yield
        finally:
            self.summary.add_time(stage, time.monotonic() - started)

    def run_quietly(
        self, function: TaskFunction[_Result], arguments: Sequence[tuple[Any, ...]]
    ) -> list[_Result]:
        """As `run`, for a stage that runs tasks many times over and reports its progress itself."""
        results = dict(self._results(function, arguments, lambda done: None))
        return [results[number] for number in range(len(arguments))]

    def with_job(self, job: Job, grid: Grid | None = None) -> "Context":
        """For the same experiment, folder and cluster, with other settings, and perhaps another grid."""
        other = copy.copy(self)
        other.experiment = replace(self.experiment, grid=grid) if grid else self.experiment
        other.job, other._connect = job, lambda: self.client
        return other

    def run(
        self, stage: str, function: TaskFunction[_Result], arguments: Sequence[tuple[Any, ...]]
    ) -> list[_Result]:
        """Run the tasks as `map` does, wait for all of them, and return their results in order."""
        results = dict(self.map(stage, function, arguments))
        return [results[number] for number in range(len(arguments))]
