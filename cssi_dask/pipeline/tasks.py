"""Running a stage's tasks on Dask: what a task is handed, and how the driver follows it."""

import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Concatenate, TypeVar

from distributed import Client, as_completed, get_worker
from threadpoolctl import threadpool_limits

from cssi_dask.errors import JobCancelledError

_Result = TypeVar("_Result")
TaskFunction = Callable[Concatenate["Task", ...], _Result]

_REPORT_EVERY_S = 0.5
_CHECKPOINT_EVERY_S = 60.0


@dataclass
class Task:
    """A running task's line to its driver. Work goes on for as long as `keep_going` exists."""

    topic: str
    number: int
    keep_going: Path | None
    _reported: float = field(default=0.0, init=False)
    _saved: float = field(default=0.0, init=False)

    def progress(self, fraction: float) -> None:
        """Say how far the task is. This is also where a cancelled job's tasks stop."""
        if time.monotonic() - self._reported > _REPORT_EVERY_S:
            self._reported = time.monotonic()
            check_not_cancelled(self.keep_going)
            get_worker().log_event(self.topic, (self.number, float(fraction)))

    def checkpoint_due(self) -> bool:
        """Whether it is time to save the state of a long task."""
        due = time.monotonic() - self._saved > _CHECKPOINT_EVERY_S
        if due:
            self._saved = time.monotonic()
        return due


def check_not_cancelled(keep_going: Path | None) -> None:
    if keep_going is not None and not keep_going.exists():
        raise JobCancelledError("The job was cancelled. Run it again to resume.")


def _execute(function: TaskFunction[_Result], task: Task, arguments: tuple[Any, ...]) -> _Result:
    # One thread, so that a result is the same to the last bit on any number of workers.
    with threadpool_limits(1):
        task._saved = time.monotonic()
        task.progress(0)
        return function(task, *arguments)


def run_tasks(
    client: Client,
    function: TaskFunction[_Result],
    arguments: Sequence[tuple[Any, ...]],
    keep_going: Path | None,
    on_progress: Callable[[float], None],
) -> Iterator[tuple[int, _Result]]:
    """Yield (index, result) as tasks end. Earlier ones start first, and leaving the loop drops the rest.

    Tasks take paths and small settings, and save their own results, so a lost worker loses nothing finished.
    `on_progress` is given the number of tasks done, with fractions, and may be called from another thread.
    """
    topic = f"cssi-{secrets.token_hex(8)}"
    fractions = [0.0] * len(arguments)

    def note(number: int, fraction: float) -> None:
        fractions[number] = max(fractions[number], fraction)
        on_progress(sum(fractions))

    client.subscribe_topic(topic, lambda event: note(*event[1]))
    futures = {
        client.submit(
            _execute,
            function,
            Task(topic, number, keep_going),
            each,
            key=f"{function.__name__.strip('_')}-{topic[5:]}-{number}",
            priority=-number,
        ): number
        for number, each in enumerate(arguments)
    }
    try:
        for future in as_completed(futures, loop=client.loop):
            result, number = future.result(), futures.pop(future)
            future.release()
            note(number, 1.0)
            yield number, result
    finally:
        if client.status == "running":
            client.cancel(list(futures))
            client.unsubscribe_topic(topic)
