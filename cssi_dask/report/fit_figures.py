"""Pictures of how well the result fits the data, and of how far it can be believed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from cssi_dask.report import drawing
from cssi_dask.report.drawing import INTENSITY_COLOURS, TWO_PI, Figure, q_label


def frames_figure(compared: xr.Dataset, misfit: xr.DataArray) -> Figure:
    """A row of measured, filtered and fitted images for each compared frame, over every frame's misfit."""
    count = compared.sizes["frame"]
    figure = Figure(11, 2.5 * count + 2.3, gaps=(0.04, 0.22))
    grid = figure.add_gridspec(count + 2, 3, height_ratios=[*[1] * count, 0.03, 0.55])
    limits = drawing.decades(compared["filtered"].values)
    panels = np.array(
        [[figure.add_subplot(grid[row, column]) for column in range(3)] for row in range(count)]
    )
    qx, qz = TWO_PI * compared["qx"].values, TWO_PI * compared["qz"].values
    for row, frame in zip(panels, (compared.isel(frame=index) for index in range(count)), strict=True):
        for axes, name in zip(row, ("measured", "filtered", "fitted"), strict=True):
            axes.set_facecolor(drawing.MASKED_COLOUR)
            image = axes.pcolormesh(
                *map(_corners, (qx, qz)),
                drawing.log10(frame[name].values, limits),
                cmap=INTENSITY_COLOURS,
                clim=limits,
                rasterized=True,
            )
            where = f"Frame {int(frame['frame_number'])} at {float(frame['rotation_deg']):.4g}°"
            axes.set_title(f"{where}, {name}", fontsize="medium")
            axes.tick_params(labelleft=axes is row[0], labelbottom=axes in panels[-1])
        row[0].set_ylabel(q_label("qz"))
    for axes in panels[-1]:
        axes.set_xlabel(q_label("qx"))
    figure.scale_beside(image, list(panels.flat), "log10 counts")

    axes = figure.add_subplot(grid[-1, :])
    axes.plot(misfit["frame_number"].values, misfit.values, ".-", lw=0.5, ms=4)
    shown = misfit.reindex(frame=compared["frame"].values)
    axes.plot(compared["frame_number"].values, shown.values, "o", mfc="none", ms=9, color="crimson")
    axes.set(xlabel="frame number", ylabel="amplitude misfit", ylim=(0, 1.15 * float(misfit.max()) or 1))
    axes.margins(x=0.01)
    return figure


def _corners(centres: np.ndarray) -> np.ndarray:
    """The corners of a mesh of pixels, which need not lie along the axes."""
    wide = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (wide[1:, 1:] + wide[:-1, 1:] + wide[1:, :-1] + wide[:-1, :-1]) / 4


def volume_figure(reduced: xr.Dataset, qz_specular: float) -> Figure:
    """The reduced intensity on the plane of the specular beam, on a high plane, and on a vertical cut."""
    figure = Figure(11, 3.4, gaps=(0.33, 0))
    intensity = np.where(reduced["mask"].values, reduced["intensity"].values, np.nan)
    q, qz = TWO_PI * reduced["qx"].values, TWO_PI * reduced["qz"].values
    limits = drawing.decades(intensity[:, ::2, ::2], span=8)
    style: dict[str, Any] = {"cmap": INTENSITY_COLOURS, "clim": limits}
    *flat, upright = figure.subplots(1, 3)
    planes = (np.abs(qz - TWO_PI * qz_specular).argmin(), 3 * len(qz) // 4)
    for axes, plane in zip(flat, planes, strict=True):
        drawing.show(axes, drawing.log10(intensity[plane], limits), q, q, aspect="auto", **style)
        axes.set(title=f"qz = {qz[plane]:.3g} nm⁻¹", xlabel=q_label("qx"), ylabel=q_label("qy"))
    upright.set(facecolor=drawing.MASKED_COLOUR, title="qy = 0", xlabel=q_label("qx"), ylabel=q_label("qz"))
    cut = drawing.log10(intensity[:, len(q) // 2], limits)
    image = upright.pcolormesh(q, qz, cut, shading="nearest", rasterized=True, **style)
    figure.scale_beside(image, [upright], "log10 counts")
    return figure


def convergence_figure(histories: Mapping[int, Sequence[Mapping[str, Any]]], best_seed: int | None) -> Figure:
    """Each seed's residuals and support, step by step. Open circles are steps on a coarser grid."""
    figure = Figure(11, 3.2, gaps=(0.33, 0))
    measures = ("intensity_residual", "amplitude_residual", "support_fraction")
    for axes, measure in zip(figure.subplots(1, 3), measures, strict=True):
        for seed, history in histories.items():
            values = np.array([step.get(measure) for step in history], dtype=float)
            if seed != best_seed:
                axes.plot(values, color="grey", lw=0.8, alpha=0.7)
                continue
            axes.plot(values, ".-", color="C0", zorder=3, label=f"seed {seed}, the best")
            widths = np.array([step["width"] for step in history])
            coarse = np.flatnonzero(widths < widths.max(initial=0))
            axes.plot(coarse, values[coarse], "o", color="C0", mfc="white", ms=4, zorder=4)
        axes.set(xlabel="step of the recipe", ylabel=measure.replace("_", " "))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
        if measure == "support_fraction":
            axes.set_ylim(0, 1)
        else:
            drawing.log_scale(axes)
    if best_seed in histories:
        figure.axes[0].legend(loc="upper right")
    return figure


def resolution_figure(resolution: Mapping[str, Any]) -> Figure:
    """The curves of summary.json's `resolution`, in plane and in height."""
    figure = Figure(11, 3.2, gaps=(0.18, 0))
    directions = {"in_plane": ("In plane", "q in plane"), "height": ("In height", "qz")}
    for axes, (direction, (title, q_name)) in zip(figure.subplots(1, 2), directions.items(), strict=True):
        for measure, colour in (("prtf", "C0"), ("fsc", "C1")):
            if curve := (resolution.get(measure) or {}).get(direction):
                q, label = TWO_PI * np.array(curve["q"]), f"{measure.upper()}: {half_period(curve)}"
                axes.plot(q, np.array(curve["value"], dtype=float), ".-", color=colour, label=label)
                axes.axhline(curve["threshold"], color=colour, ls=":")
        axes.set(title=title, xlabel=q_label(q_name), ylabel="agreement", xlim=(0, None), ylim=(0, 1.1))
        axes.legend(loc="lower left")
    return figure


def half_period(curve: Mapping[str, Any]) -> str:
    if curve.get("resolution_nm") is None:
        return "not resolved"
    return f"{curve['resolution_nm']:.3g} nm" + (
        ", the detector's limit" if curve["limited_by_detector"] else ""
    )
