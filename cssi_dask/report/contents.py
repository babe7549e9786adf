"""Gather a finished job's report from its output folder."""

import io
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from PIL import Image

from cssi_dask.errors import CssiError
from cssi_dask.formats.export_target import replacing
from cssi_dask.physics.grid import Grid
from cssi_dask.report import drawing
from cssi_dask.report.fit_figures import half_period
from cssi_dask.report.output import Output, open_output
from cssi_dask.report.page import Page, Picture, Section, SeedCard, render
from cssi_dask.storage.store import Store

MAX_SEEDS_SHOWN = 48
MAX_SERIES_SHOWN = 4
_THUMBNAIL_PIXELS = 160
_GROUPS = {"same": "agrees", "twin": "180° twin", "other": "differs"}


def write_report(output: str | os.PathLike[str]) -> Path:
    """Make `report.html` in a finished job's output folder, from that folder alone. Returns its path."""
    opened = open_output(output)
    text = render(_page(opened))
    with replacing(opened.folder.report) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    return opened.folder.report


def _page(output: Output) -> Page:
    density, summary = output.density, output.summary
    summary |= output.result.attrs["summary"]  # The verdict that belongs to this very density.
    warnings = list(summary.get("warnings", []))
    rows = _shown_seeds(summary)

    pictures = []
    for section, title, caption, draw in _figures(output, summary, rows):
        try:
            pictures.append(Picture(section, title, caption, drawing.png(draw())))
        except CssiError as error:  # Frames are often deleted to save space; the rest can still be shown.
            warnings.append(f'The figure "{title}" is left out: {error}')

    verdict = summary.get("verdict") or {"headline": "No verdict was reached on this result."}
    reasons = [*verdict.get("findings", []), *(f"Try: {advice}" for advice in verdict.get("advice", []))]
    if summary.get("truth_error") is not None:
        reasons.append(f"The error against the simulated specimen is {summary['truth_error']:.4f}.")
    job = output.folder.job
    return Page(
        title=output.folder.path.resolve().name,
        trusted=bool(verdict.get("trustworthy")),
        headline=verdict["headline"],
        reasons=reasons,
        warnings=warnings,
        density=density,
        pictures=pictures,
        seeds=[_card(output, row, summary["best_seed"]) for row in rows],
        seeds_left_out=len(summary["seeds"]) - len(rows),
        tables={
            "Result": _facts(output, summary),
            "Timings": {stage: f"{seconds:.1f} s" for stage, seconds in summary.get("timings_s", {}).items()},
            "Versions": summary.get("versions", {}),
        },
        job=job.read_text(encoding="utf-8", errors="replace") if job.exists() else "job.toml is missing.",
    )


def _figures(
    output: Output, summary: dict[str, Any], rows: Sequence[dict[str, Any]]
) -> Iterator[tuple[Section, str, str, Callable[[], drawing.Figure]]]:
    count = len(output.incidences)
    for number, incidence in enumerate(output.incidences[:MAX_SERIES_SHOWN]):
        name = f"Series {number}, at {incidence.angle_deg:g}°"
        if number == MAX_SERIES_SHOWN - 1 < count - 1:
            name += f" (open the output in Python for the other {count - MAX_SERIES_SHOWN})"
        yield (
            "fit",
            name,
            "A typical frame and the worst one: as measured, as filtered by the reduction, and as the "
            "density would scatter. Grey is masked. Shot noise raises the misfit of all frames alike; a "
            "spike is a bad frame, and a slow swing a wrong angle, centre or flux.",
            partial(output.plot_frames, series=number),
        )
        yield (
            "volume",
            name,
            "The intensity that was phased. Grey is the mask: not measured, and left free.",
            partial(output.plot_volume, number),
        )
    yield (
        "seeds",
        "Convergence",
        "Grey lines are the other seeds. Open circles are steps on a coarser grid, which fit blurred data.",
        partial(output.plot_convergence, [row["seed"] for row in rows if row["state"] == "done"]),
    )
    if summary.get("resolution"):
        yield (
            "resolution",
            "Resolution",
            "Half the period at which a curve falls through its dotted threshold. The phase retrieval "
            "transfer function (PRTF) compares seeds; the Fourier shell correlation (FSC), half-series.",
            output.plot_resolution,
        )
    yield (
        "resolution",
        "Which heights were lit",
        "Where every interference function is near zero the density was not measured: distrust any layer "
        "that lines up with a red band.",
        output.plot_interference,
    )
    if "truth" in output.result:
        yield (
            "resolution",
            "Against the simulated specimen",
            f"The error is {summary['truth_error']:.4f} inside the measured band of q. The truth is drawn "
            "with all the detail that the voxels can hold, so the difference includes what lies beyond.",
            output.plot_truth,
        )


def _shown_seeds(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """The chosen seed first, then the others by their fit."""

    def rank(row: dict[str, Any]) -> tuple[bool, float]:
        residual = row.get("intensity_residual")
        return row["seed"] != summary["best_seed"], np.inf if residual is None else residual

    ran = [row for row in summary["seeds"] if row["state"] in ("done", "failed")]
    return sorted(ran, key=rank)[:MAX_SEEDS_SHOWN]


def _card(output: Output, row: dict[str, Any], best_seed: int) -> SeedCard:
    number = row["seed"]
    if row["state"] != "done":
        return SeedCard(number, "failed", "failed", [str(row.get("error") or "")], None)
    kind = "best" if number == best_seed else row.get("group") or "other"
    label = "best" if number == best_seed else _GROUPS.get(row.get("group", ""), "done")
    lines = [f"{name} {row[f'{name}_residual']:.3g}" for name in ("intensity", "amplitude")]
    if row.get("converged") is False:
        lines.append("not converged")
    try:
        return SeedCard(number, kind, label, lines, _thumbnail(Store(output.folder.seed(number))))
    except CssiError:
        return SeedCard(number, kind, label, [*lines, "its store is missing or damaged"], None)


def _thumbnail(seed: Store) -> bytes:
    projection = seed.read("density").sum(axis=0)[::-1]
    low = min(projection.min(), 0)
    shades = (projection - low) / (projection.max() - low or 1)
    image = Image.fromarray(matplotlib.colormaps[drawing.DENSITY_COLOURS](shades, bytes=True)[..., :3])
    image.thumbnail((_THUMBNAIL_PIXELS, _THUMBNAIL_PIXELS))
    image.save(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def _facts(output: Output, summary: dict[str, Any]) -> dict[str, str]:
    grid = Grid(**output.result.attrs["grid"])
    facts = {
        "folder": str(output.folder.path),
        "voxels": f"{grid.width} \u00d7 {grid.width} \u00d7 {grid.layers}",
        "voxel size": f"{grid.voxel_nm:.3g} nm in plane, {grid.layer_nm:.3g} nm in height",
        "best seed": str(summary["best_seed"]),
    }
    if summary.get("selected_by"):
        facts["chosen by"] = str(summary["selected_by"]).replace("_", " ")
    for measure, curves in (summary.get("resolution") or {}).items():
        for direction, curve in (curves or {}).items():
            if curve:
                facts[f"{measure.upper()}, {direction.replace('_', ' ')}"] = half_period(curve)
    return facts
