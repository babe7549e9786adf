"""Pictures of a measurement's geometry, for `cssi plan` and `cssi check`."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import AutoLocator

from cssi_dask.arrays import Array
from cssi_dask.experiment.glimpse import Glimpse
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.fringes import guided_modes_deg
from cssi_dask.physics.planning import requirements
from cssi_dask.physics.planning.scan import Scan, pixel_at, ray_angles_deg, ring_coverage
from cssi_dask.report.plots import drawing
from cssi_dask.report.plots.drawing import PAGE_WIDTH_IN, TWO_PI, Figure, q_label, styled


@styled
def geometry_figure(scans: Sequence[Scan], diameter_nm: float, height_nm: float) -> Figure:
    """The reflection coefficients, the interference function, the candlestick and the q coverage.

    Any but a bare substrate also gets its reflectivity, and its standing wave against the angle.
    """
    stacked = not scans[0].incidence.substrate.bare
    heights_in = [3.8, *[3.2] * (stacked + len(scans))]
    figure = Figure(PAGE_WIDTH_IN, sum(heights_in))
    grid = figure.add_gridspec(len(heights_in), 1, height_ratios=heights_in)
    top, *rows = (figure.add_subfigure(grid[row]) for row in range(grid.nrows))
    reflection, wave, candlestick = top.subplots(1, 3)
    incidences = [scan.incidence for scan in scans]
    _draw_reflection(reflection, incidences)
    draw_interference(wave, incidences, height_nm)
    wave.set(title="Standing wave over the substrate", ylabel="z (nm)")
    _draw_candlestick(candlestick, scans, diameter_nm)
    if stacked:
        curve, field = rows.pop(0).subplots(1, 2)
        _draw_stack(curve, field, incidences, height_nm)
    for number, (row, scan) in enumerate(zip(rows, scans, strict=True)):
        terms, covered = row.subplots(1, 2)
        _draw_terms(terms, scan, f"C{number}")
        _draw_coverage(covered, scan, diameter_nm)
    return figure


def draw_interference(axes: Axes, incidences: Sequence[Incidence], height_nm: float) -> None:
    """Each angle's interference function, with height upwards and the blind heights shaded."""
    z_nm = requirements.sample_heights_nm(incidences, height_nm)
    for incidence in incidences:
        axes.plot(np.abs(incidence.interference(z_nm)), z_nm, label=f"{incidence.angle_deg:.4g}°")
    axes.fill_betweenx(z_nm, requirements.illumination(incidences, z_nm), color="#eef2f7", lw=0)
    for number, (low, high) in enumerate(requirements.blind_heights_nm(incidences, height_nm)[:200]):
        axes.axhspan(
            low, high, color=drawing.BLIND_COLOUR, alpha=0.4, lw=0, label=None if number else "blind"
        )
    axes.axvline(requirements.BLIND_BELOW, color=drawing.GREY, ls=":")
    axes.set(xlim=(0, 2.9), xticks=[0, 1, 2], ylim=(0, height_nm), xlabel="interference function |s|")
    if (brightest := requirements.illumination(incidences, z_nm).max()) > 2:  # A film can trap the beam.
        axes.set_xlim(0, 1.45 * brightest)
        axes.xaxis.set_major_locator(AutoLocator())
    axes.legend(loc="upper right", handlelength=0.8, handletextpad=0.4, borderaxespad=0.2, frameon=False)


def _draw_reflection(axes: Axes, incidences: Sequence[Incidence]) -> None:
    substrate, wavelength_nm = incidences[0].substrate, incidences[0].wavelength_nm
    critical = substrate.critical_angle_deg
    angles = _angles_deg(incidences, 600 if substrate.bare else 3000)
    reflection = substrate.waves(np.sin(np.radians(angles)), wavelength_nm).reflection
    axes.plot(angles, np.abs(reflection), color=drawing.INK)
    axes.axvline(critical, color=drawing.GREY, ls="--", lw=1, label=f"critical, {critical:.3f}°")
    for incidence in incidences:
        size = abs(incidence.reflection)
        axes.plot(incidence.angle_deg, size, "o", label=f"{incidence.angle_deg:.4g}°: {size:.2f}")
    title = "Reflection under the film" if substrate.film else "Reflection coefficient"
    axes.set(title=title, xlabel="grazing angle (°)", ylabel="|R|", ylim=(0, 1.05))
    axes.margins(x=0)
    axes.legend(loc="upper right")


def _angles_deg(incidences: Sequence[Incidence], count: int) -> Array:
    substrate = incidences[0].substrate
    marks = [*substrate.critical_angles_deg.values(), *(incidence.angle_deg for incidence in incidences)]
    return np.linspace(0, max(3 * substrate.critical_angle_deg, 1.2 * max(marks)), count)


def _draw_stack(curve: Axes, field: Axes, incidences: Sequence[Incidence], height_nm: float) -> None:
    """The whole sample's reflectivity, and the standing wave at every angle."""
    substrate, wavelength_nm = incidences[0].substrate, incidences[0].wavelength_nm
    angles = _angles_deg(incidences, 3000)
    sines = np.sin(np.radians(angles))
    curve.semilogy(angles, np.abs(substrate.reflection(sines, wavelength_nm)) ** 2, color=drawing.INK)
    named = {angle: name.removeprefix("substrate.") for name, angle in substrate.critical_angles_deg.items()}
    for number, (angle, name) in enumerate(list(named.items())[:6]):
        label = f"critical angle, {name}"
        curve.axvline(angle, color=f"C{len(incidences) + number}", ls="--", lw=1, label=label)
    if len(modes := guided_modes_deg(substrate, wavelength_nm)):
        curve.plot(modes, np.full(len(modes), 1.5), "v", color=drawing.GREY, ms=4, label="guided modes")
    curve.set(title="Reflectivity of the sample", xlabel="grazing angle (°)", ylabel="|R|²")
    curve.margins(x=0)
    curve.legend(loc="lower left")

    z_nm = np.linspace(0, height_nm, 200)
    size = np.abs(substrate.wave_field(sines / wavelength_nm, z_nm, wavelength_nm)).T
    image = drawing.show(field, size, angles, z_nm, cmap="magma", clim=(0, min(size.max(), 4)), aspect="auto")
    field.figure.colorbar(image, ax=field, label="|s|", extend="max" if size.max() > 4 else "neither")
    for number, incidence in enumerate(incidences):
        reflectivity = abs(substrate.reflection(incidence.qz_horizon * wavelength_nm, wavelength_nm)) ** 2
        curve.plot(incidence.angle_deg, reflectivity, "o", color=f"C{number}")
        field.axvline(incidence.angle_deg, color="white", ls=":", lw=1.2)
    field.set(
        title="Standing wave at each angle (dots: those used)", xlabel="grazing angle (°)", ylabel="z (nm)"
    )


def _draw_candlestick(axes: Axes, scans: Sequence[Scan], diameter_nm: float) -> None:
    for scan in scans:
        qz = np.linspace(-1, 1, 601) * scan.window.qz_range[1]
        radius = TWO_PI * requirements.candlestick_radius(scan.incidence, qz)
        axes.fill_betweenx(TWO_PI * qz, -radius, radius, alpha=0.5)
    for side in (-1, 1):
        axes.axvline(side * TWO_PI / (4 * diameter_nm), color=drawing.INK, ls=":", lw=1)
    axes.set(
        title="Missing candlestick (dots: half a speckle)", xlabel=q_label("q in plane"), ylabel=q_label("qz")
    )
    axes.margins(x=0.15, y=0)
    axes.locator_params(axis="x", nbins=4)


def _draw_terms(axes: Axes, scan: Scan, colour: str) -> None:
    sampled, coefficients = scan.incidence.terms(np.linspace(*scan.window.qz_range, 600))
    if scan.incidence.substrate.film:  # Its gain would dwarf the terms' ratios.
        coefficients = coefficients / np.maximum(np.abs(coefficients).max(axis=0), 1)
    for place, (qz, coefficient) in enumerate(zip(sampled.real, coefficients, strict=True)):
        half = 0.4 * np.abs(coefficient)
        axes.fill_between(TWO_PI * qz, place - half, place + half, color=colour, alpha=0.8, lw=0.5)
    axes.set_yticks(range(4), ["direct", "reflected\nbefore", "reflected\nafter", "reflected\ntwice"])
    axes.set(
        title=f"At {scan.incidence.angle_deg:.4g}°: where each term samples the specimen, and how strongly",
        xlabel=q_label("qz"),
        ylim=(3.6, -0.6),
    )
    axes.axvline(0, color=drawing.GREY, lw=0.6)


def _draw_coverage(axes: Axes, scan: Scan, diameter_nm: float) -> None:
    rings = ring_coverage(scan, diameter_nm, shape=(40, 120))
    fraction = np.where(rings.reachable, rings.fraction, np.nan)
    image = drawing.show(
        axes, fraction, TWO_PI * rings.q_par, TWO_PI * rings.qz, cmap="viridis_r", clim=(0, 1), aspect="auto"
    )
    axes.figure.colorbar(image, ax=axes, label="share of each ring about qz")
    axes.set(
        title=f"The frames cover {1 - rings.missed:.1%} of the q in reach (white is beyond it)",
        facecolor="white",
        xlabel=q_label("q in plane"),
        ylabel=q_label("qz"),
        ylim=(0, TWO_PI * scan.window.qz_range[1]),
    )


@styled
def overlay_figure(glimpses: Sequence[Glimpse]) -> Figure:
    """Each series' frame as it was saved, under the lines where its geometry puts the pattern's landmarks."""
    figure = Figure(10, 6.5 * len(glimpses))
    for number, axes in enumerate(figure.subplots(len(glimpses), 1, squeeze=False)[:, 0]):
        _draw_frame(axes, glimpses[number].coarsened())
        _draw_landmarks(axes, glimpses[number].incidence, glimpses[number].detector)
        axes.set_title(f"Series {number}, at {glimpses[number].incidence.angle_deg:.4g}°, as saved")
    handles = [
        Line2D([], [], color="deepskyblue", label="horizon"),
        Line2D([], [], color="lime", ls="--", label="critical angle"),
        Line2D([], [], color="deepskyblue", ls=":", label="specular rod"),
        Line2D([], [], color="deepskyblue", ls="", marker="o", mfc="none", ms=10, label="specular spot"),
        Line2D([], [], color="red", ls="", marker="x", label="direct beam"),
        Patch(color=drawing.MASKED_COLOUR, label="masked"),
        Patch(fill=False, color="orchid", lw=2, label="used"),
    ]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, columnspacing=1
    )
    return figure


def _draw_frame(axes: Axes, glimpse: Glimpse) -> None:
    limits, (down, across) = drawing.decades(glimpse.frame), glimpse.centres()
    colours = colormaps[drawing.INTENSITY_COLOURS].with_extremes(bad=drawing.MASKED_COLOUR)
    shown = drawing.log10(glimpse.frame, limits)
    image = drawing.show(axes, shown, across, down, cmap=colours, clim=limits, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="log10 counts")
    (top, bottom), (left, right) = ((part.start - 0.5, part.stop - 0.5) for part in glimpse.used)
    axes.add_patch(Rectangle((left, top), right - left, bottom - top, fill=False, color="orchid", lw=2))
    # A margin shows the lines that run along the detector's edge, or just off it.
    rows, columns = glimpse.detector.shape
    axes.set(xlim=(-0.06 * columns, 1.06 * columns), ylim=(1.08 * rows, -0.08 * rows), facecolor="white")
    axes.set(xlabel="column (pixels)", ylabel="row (pixels)", autoscale_on=False)


def _draw_landmarks(axes: Axes, incidence: Incidence, detector: Detector) -> None:
    rows, columns = np.meshgrid(np.linspace(*axes.get_ylim(), 60), np.linspace(*axes.get_xlim(), 60))
    exit_deg, scattering_deg = ray_angles_deg(detector, rows, columns)
    for angles, level, colour, style in (
        (exit_deg, 0.0, "deepskyblue", "-"),
        *((exit_deg, angle, "lime", "--") for angle in set(incidence.substrate.critical_angles_deg.values())),
        (scattering_deg, 0.0, "deepskyblue", ":"),
    ):
        if angles.min() < level < angles.max():
            axes.contour(columns, rows, angles, [level], colors=colour, linestyles=style, linewidths=1.2)
    spot, beam = (pixel_at(detector, incidence, 0.0, qz)[::-1] for qz in (incidence.qz_specular, 0.0))
    axes.plot(*spot, "o", color="deepskyblue", mfc="none", ms=14, mew=1.5)
    axes.plot(*beam, "x", color="red")

    spans = np.array([np.diff(axes.get_xlim())[0], np.diff(axes.get_ylim())[0]])
    for name, qx, qz in (("up", 0.0, 1e-4), ("right", 1e-4, 0.0)):
        towards = (pixel_at(detector, incidence, qx, incidence.qz_specular + qz)[::-1] - spot) / spans
        axes.annotate(
            name,
            (0.16, 0.5),
            45 * towards / np.linalg.norm(towards),
            xycoords="axes fraction",
            textcoords="offset points",
            arrowprops={"arrowstyle": "<-", "color": "deepskyblue", "lw": 1.5, "shrinkB": 0},
            bbox={"color": "white", "pad": 1.5},
            ha="center",
            va="center",
        )
