"""Chooses the report's figures, tables and text, from a finished job's output folder."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from cssi_dask.errors import CssiError
from cssi_dask.physics.grid import Grid
from cssi_dask.report import seed_gallery
from cssi_dask.report.calibration_rows import other_findings, quantity_rows
from cssi_dask.report.finished_job import Output
from cssi_dask.report.page import CalibrationCard, Page, Picture, Section, render
from cssi_dask.report.plots import drawing
from cssi_dask.report.plots.fit_figures import frames_figure, half_period
from cssi_dask.storage.output_folder import OutputFolder

logger = logging.getLogger(__name__)

MAX_SERIES_SHOWN = 4


def report_html(folder: OutputFolder) -> str:
    """The text of report.html for a finished job."""
    return render(_page(Output(folder)))


def _page(output: Output) -> Page:
    summary = output.summary | output.result.attrs["summary"]  # The verdict of this very density.
    verdict, best_seed, warnings = summary["verdict"], summary["best_seed"], summary.get("warnings", [])
    rows = seed_gallery.shown_seeds(summary["seeds"], best_seed)

    drawn: dict[int, Picture] = {}
    output.result  # noqa: B018  Read once, before two threads ask for it.
    with ThreadPoolExecutor(1) as aside:  # The frames are compared on another core while the rest is drawn.
        figures = list(enumerate(_figures(output, summary, rows, aside)))
        for place, (section, title, caption, draw) in sorted(figures, key=lambda each: each[1][0] == "fit"):
            try:
                drawn[place] = Picture(section, title, caption, drawing.png(draw()))
            except Exception as error:  # Frames are often deleted to save space. The verdict matters more.
                logger.debug("A figure failed.", exc_info=True)
                reason = str(error) if isinstance(error, CssiError) else repr(error)
                warnings.append(f'The figure "{title}" is left out: {reason}')
                logger.warning(warnings[-1])
    pictures = [drawn[place] for place in sorted(drawn)]

    job = output.folder.job
    return Page(
        title=output.folder.path.resolve().name,
        trusted=verdict["trustworthy"],
        headline=verdict["headline"],
        findings=verdict["findings"],
        advice=verdict["advice"],
        warnings=warnings,
        key_figures=_key_figures(summary),
        density=output.density,
        blind_heights_nm=verdict["blind_heights_nm"],
        pictures=pictures,
        seeds=[seed_gallery.seed_card(output.folder, row, best_seed) for row in rows],
        tally=seed_gallery.tally(summary["seeds"]),
        tables={
            "Result": _facts(output, summary),
            "Timings": {stage: f"{seconds:.1f} s" for stage, seconds in summary.get("timings_s", {}).items()},
            "Versions": summary.get("versions", {}),
        },
        job=job.read_text(encoding="utf-8", errors="replace") if job.exists() else "job.toml is missing.",
        has_resolution=bool(summary["resolution"]),
        calibration=[
            CalibrationCard(f"Series {number}", quantity_rows(entry), other_findings(entry))
            for number, entry in enumerate(summary.get("calibration", []))
        ],
    )


def _figures(
    output: Output, summary: dict[str, Any], rows: Sequence[seed_gallery.Row], aside: Executor
) -> Iterator[tuple[Section, str, str, Callable[[], drawing.Figure]]]:
    count = len(output.incidences)
    for number, incidence in enumerate(output.incidences[:MAX_SERIES_SHOWN]):
        name = f"series {number}, at {incidence.angle_deg:.4g}°"
        if number == MAX_SERIES_SHOWN - 1 < count - 1:
            name += f" (open the output in Python for the other {count - MAX_SERIES_SHOWN})"
        # With fit = "none", stray pixels are counted but left in, and no calibration is stored.
        entries = summary.get("calibration") if output.folder.calibration.exists() else None
        if entries and other_findings(entries[number]):
            yield (
                "calibration",
                f"Stray light and stray pixels of {name}",
                "The stray light was fitted with the density, and the marked pixels count in no frame. "
                "Zingers strike single frames, and are not marked. The flux is what remains after any "
                "monitor and exposure time.",
                partial(output.plot_calibration, number),
            )
        yield (
            "fit",
            f"Frames of {name}",
            "A typical frame and the worst one: as measured, as filtered by the reduction, and as the "
            "density would scatter with all that was calibrated. Grey pixels are not used. Counted photons "
            "leave a featureless residual of about ±0.5; a pattern is something that the model lacks. Shot "
            "noise raises the misfit of all frames alike; a spike is a bad frame, and a slow swing a wrong "
            "angle, centre or flux.",
            partial(_frames_figure, aside.submit(output._frames_shown, None, number)),
        )
        yield (
            "volume",
            f"Volume of {name}",
            "The intensity that was phased. Grey is the mask: not measured, and left free.",
            partial(output.plot_volume, number),
        )
    yield (
        "seeds",
        "Convergence",
        "Open circles are steps on a coarser grid, which fit blurred data.",
        partial(output.plot_convergence, [row["seed"] for row in rows if row["state"] == "done"]),
    )
    if (agreeing := summary["verdict"]["agreeing_seeds"]) > 1:
        yield (
            "seeds",
            f"Mean and spread of the {agreeing} seeds that agree",
            "The spread is their standard deviation. They share one set of frames, so it shows the doubt "
            "of the phasing and not that of the data.",
            output.plot_spread,
        )
    if summary["resolution"]:
        yield (
            "resolution",
            "Resolution",
            "Half the period at which a curve falls through the dotted threshold. The phase retrieval "
            "transfer function (PRTF) compares seeds. The Fourier shell correlation (FSC) compares two "
            "halves of the frames, and needs reconstruction.half_series = true.",
            output.plot_resolution,
        )
    yield (
        "resolution",
        "Which heights were lit",
        "Where every interference function is left of the dotted line, the density was not measured. "
        "Such blind heights are shaded red.",
        output.plot_interference,
    )
    if "truth" in output.result:
        yield (
            "truth",
            "Against the simulated specimen",
            f"The error is {summary['truth_error']:.4f} inside the measured band of q. The truth is drawn "
            "with all the detail that the voxels can hold, so the difference includes what lies beyond.",
            output.plot_truth,
        )


def _frames_figure(compared: Future[Any]) -> drawing.Figure:
    return frames_figure(*compared.result())


def _key_figures(summary: dict[str, Any]) -> dict[str, str]:
    """Of two estimates of the resolution, the coarser. A result in doubt is given none."""
    figures = {}
    if summary["resolution"] and summary["verdict"]["trustworthy"]:
        for direction, name in (("in_plane", "resolution in plane"), ("height", "resolution in height")):
            coarsest = max(curves[direction]["resolution_nm"] for curves in summary["resolution"].values())
            figures[name] = f"{coarsest:.1f} nm"
    if "truth_error" in summary:
        figures["error against truth"] = f"{summary['truth_error']:.3f}"
    return figures


def _facts(output: Output, summary: dict[str, Any]) -> dict[str, str]:
    grid, by = Grid(**output.result.attrs["grid"]), summary["selected_by"].replace("_", "-")
    facts = {
        "folder": str(output.folder.path),
        "voxels": f"{grid.width} \u00d7 {grid.width} \u00d7 {grid.layers}",
        "voxel size": f"{grid.voxel_nm:.3g} nm in plane, {grid.layer_nm:.3g} nm in height",
        "seed": f"{summary['best_seed']}, chosen by " + ("its number" if by == "seed" else f"{by} residual"),
    }
    if summary.get("density_from") == "joint fit":
        facts["density"] = "from the joint fit to the frames"
    for measure, curves in summary["resolution"].items():
        facts[f"{measure.upper()} in plane"] = half_period(curves["in_plane"])
        facts[f"{measure.upper()} in height"] = half_period(curves["height"])
    return facts
