"""The kinds of plot that the paper repeats."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from study import Subject, incidence

from cssi_dask.analysis.shell_correlation import shell_correlation
from cssi_dask.arrays import Array
from cssi_dask.physics.volume import Volume

DECADES = 11
_INTENSITY_COLOURS = colormaps["viridis"].with_extremes(bad="0.75")


def intensities(title: str, rows: Sequence[Mapping[str, Array]], height: float = 2.6) -> Figure:
    """Rows of named images on one logarithmic scale. NaN is grey, and what is under the scale is darkest."""
    figure = Figure((3.1 * len(rows[0]) + 1, height * len(rows) + 0.4), layout="constrained")
    peak = max(np.nanmax(image) for row in rows for image in row.values())
    floor = peak * 10.0**-DECADES
    panels = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for axes, (name, image) in zip(panels.flat, (item for row in rows for item in row.items()), strict=True):
        shown = axes.imshow(
            np.maximum(image, floor), _INTENSITY_COLOURS, LogNorm(floor, peak), origin="lower", aspect="auto"
        )
        axes.set(title=name, xticks=[], yticks=[])
    figure.colorbar(shown, ax=panels, label="intensity (nm$^6$)")
    figure.suptitle(title)
    return figure


def volume_slices(title: str, volumes: Mapping[str, Volume]) -> Figure:
    """Each volume through the specular beam and through q_y = 0. Grey was not measured."""
    level, upright = {}, {}
    for name, volume in volumes.items():
        values = np.where(volume.measured, volume.intensity, np.nan)
        level[f"{name}: $q_x$, $q_y$"] = values[np.abs(volume.qz - volume.incidence.qz_specular).argmin()]
        upright[f"{name}: $q_x$, $q_z$"] = values[:, volume.grid.fft_size // 2]
    return intensities(title, [level, upright], height=3)


def densities(subject: Subject, found: Mapping[str, tuple[Array, Sequence[float]]]) -> Figure:
    """The truth and each (density, incident angles): level and upright cuts, and interference functions."""
    grid, columns = subject.grid, {"truth": (subject.density, ()), **found}
    layer = 1 if subject.name == "siemens_star" else grid.layers // 2
    edge, half_layer = (grid.diameter_nm + grid.voxel_nm) / 2, grid.layer_nm / 2
    heights, z_nm = (-half_layer, grid.height_nm + half_layer), np.linspace(0, grid.height_nm, 400)
    figure = Figure((2.6 * len(columns) + 1, 7.2), layout="constrained")
    panels = figure.subplots(3, len(columns), sharey="row", height_ratios=(1.15, 1, 1))
    for (level, upright, wave), (name, (density, angles)) in zip(panels.T, columns.items(), strict=True):
        style = {"origin": "lower", "vmin": 0, "vmax": 1.2, "cmap": "magma"}
        shown = level.imshow(density[layer], extent=(-edge, edge, -edge, edge), **style)
        upright.imshow(density[:, grid.width // 2], extent=(-edge, edge, *heights), aspect="auto", **style)
        for angle in angles:
            wave.plot(np.abs(incidence(angle).interference(z_nm)), z_nm, label=f"{angle}°")
        level.set(title=name, aspect="auto")
        upright.set(xlabel="x (nm)")
        wave.set(xlim=(0, 2), ylim=heights, xlabel="|interference|", visible=bool(angles))
        if angles:
            wave.legend(loc="upper left", fontsize="small")
    panels[0, 0].set(ylabel="y (nm)")
    panels[1, 0].set(ylabel="z (nm)")
    panels[2, 1].set(ylabel="z (nm)")
    panels[2, 1].tick_params(labelleft=True)
    figure.colorbar(shown, ax=panels[:2], label="density")
    figure.suptitle(f"{subject.title}: cuts at z = {grid.z_nm[layer]:.0f} nm and at y = 0")
    return figure


def reflections(subject: Subject, angles_deg: Sequence[float]) -> Figure:
    """|R_i| against the incident angle, and at each of these angles the four terms' |R_s| against q_z."""
    figure = Figure((3 * (len(angles_deg) + 1), 3.2), layout="constrained")
    first, *panels = figure.subplots(1, len(angles_deg) + 1, sharey=True)
    sweep = np.linspace(0.01, 1.2 * max(angles_deg), 300)
    first.plot(sweep, [abs(incidence(angle).reflection) for angle in sweep], "k")
    first.plot(angles_deg, [abs(incidence(angle).reflection) for angle in angles_deg], "ko")
    first.set(title="$|R_i|$", xlabel="incident angle (°)", ylabel="magnitude")
    for axes, angle in zip(panels, angles_deg, strict=True):
        beam = incidence(angle)
        qz = np.linspace(beam.qz_horizon, 0.5 / subject.voxel_nm, 300)
        axes.plot(qz, np.abs(beam.terms(qz)[1]).T, label=[f"$|R_{term}|$" for term in range(1, 5)])
        axes.set(title=f"{angle}°", xlabel="$q_z$ (1/nm)")
    axes.legend(loc="center right")
    figure.suptitle(f"{subject.title}: reflection coefficients")
    return figure


def correlations(subject: Subject, found: Mapping[str, Array]) -> Figure:
    """The Fourier shell correlation of each aligned density with the truth."""
    figure = Figure((6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, density in found.items():
        curve = shell_correlation(density, subject.density, subject.grid)
        axes.plot(curve.q, curve.correlation, ".-", label=name)
    axes.set(title=subject.title, xlabel="|q| (1/nm)", ylabel="Fourier shell correlation")
    axes.legend()
    return figure
