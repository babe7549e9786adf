"""The import stage: detector files into `series/N.zarr`, one task for each chunk."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cssi_dask.formats.frames import FrameSource
from cssi_dask.pipeline.context import Context
from cssi_dask.pipeline.sources import Series
from cssi_dask.pipeline.tasks import Task, TaskFunction
from cssi_dask.storage.series import SeriesDraft
from cssi_dask.storage.store import file_stamps, fingerprint, is_current


@dataclass(frozen=True)
class Filling:
    """How one series store is made. `arguments(chunk)` gives its task's arguments, after the draft and chunk."""

    series: Series
    made_from: str
    dtype: Any
    arguments: Callable[[slice], tuple[Any, ...]]
    attributes: Mapping[str, Any] = field(default_factory=dict)


def fill_series(
    context: Context, stage: str, function: TaskFunction[None], fillings: Sequence[Filling]
) -> None:
    """Run `function(task, draft, chunk, *arguments)` for every chunk that is missing, and publish the stores."""
    drafts, tasks = [], []
    for filling in fillings:
        header, number = filling.series.header, filling.series.number
        if is_current(context.output.series(number), filling.made_from):
            continue
        draft = SeriesDraft(context.output.work / f"series-{number}-{filling.made_from}")
        draft.create(header, filling.dtype)
        drafts.append((draft, filling))
        missing = (chunk for index, chunk in enumerate(header.chunks()) if not draft.has_chunk(index))
        tasks += [(draft, chunk, *filling.arguments(chunk)) for chunk in missing]
    context.run(stage, function, tasks)
    for draft, filling in drafts:
        path = context.output.series(filling.series.number)
        draft.publish(path, filling.series.header, filling.made_from, filling.attributes)


def import_series(context: Context) -> None:
    fillings = [_filling(series, series.source) for series in context.experiment.series if series.source]
    fill_series(context, "import", _import_chunk, fillings)


def _filling(series: Series, source: FrameSource) -> Filling:
    made_from = fingerprint(series.header, source.name, file_stamps(source.files))
    return Filling(series, made_from, source.dtype, lambda chunk: (source.part(chunk.start, chunk.stop),))


def _import_chunk(task: Task, draft: SeriesDraft, chunk: slice, source: FrameSource) -> None:
    draft.write_chunk(chunk, *source.read(0, source.count))
