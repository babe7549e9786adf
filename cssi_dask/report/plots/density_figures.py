"""Pictures of a density(z, y, x) whose coordinates are in nm.

Its scale is arbitrary, so it is shown relative to the specimen's typical density.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from cssi_dask.arrays import Array
from cssi_dask.errors import InputError
from cssi_dask.physics.dwba import Incidence
from cssi_dask.report.plots import drawing
from cssi_dask.report.plots.drawing import DENSITY_COLOURS, HEIGHT_COLOURS, PAGE_WIDTH_IN, Figure, styled
from cssi_dask.report.plots.geometry_figures import draw_interference


def typical_density(values: Array) -> float:
    """The median of the denser voxels: that of the material, for a specimen made of one."""
    size = np.abs(values[np.isfinite(values)])
    if not size.any():
        return 1.0
    return float(np.median(size[size >= 0.5 * np.quantile(size[size > 0.05 * size.max()], 0.98)]))


def telling_slices(values: Array) -> dict[str, int]:
    """The index of the layer that halves the specimen, and of the fullest slices in y and in x."""
    weight = np.square(values, dtype=float)
    below, from_above = np.cumsum(weight.sum(axis=(1, 2))), weight.sum(axis=0)
    return {
        "z": int(np.searchsorted(below, below[-1] / 2)),
        "y": int(from_above.sum(axis=1).argmax()),
        "x": int(from_above.sum(axis=0).argmax()),
    }


def height_map(density: xr.DataArray, level: float = 0.5) -> xr.DataArray:
    """height(y, x), in nm, where the density last falls through `level` times its typical value.

    It is NaN over bare substrate.
    """
    excess = np.pad(density.values / typical_density(density.values), [(0, 1), (0, 0), (0, 0)]) - level
    top = len(excess) - 1 - (excess[::-1] > 0).argmax(axis=0)
    covered = (excess > 0).any(axis=0)
    below, above = (np.take_along_axis(excess, (top * covered + up)[None], axis=0)[0] for up in (0, 1))
    layer = top + np.divide(below, below - above, out=np.full(top.shape, np.nan), where=covered)
    height_nm = np.interp(layer, np.arange(density.sizes["z"]), density["z"].values)
    return xr.DataArray(height_nm, [density["y"], density["x"]], name="height", attrs={"units": "nm"})


@styled
def slices_figure(density: xr.DataArray) -> Figure:
    """Three slices and the height map."""
    figure, relative = Figure(10, 5.8), _relative(density)
    grid = figure.subplots(2, 2, height_ratios=[2.6, 1])
    for axes, (name, index) in zip(
        (grid[0, 0], *grid[1]), telling_slices(relative.values).items(), strict=True
    ):
        image = _draw_slice(axes, relative, name, index)
    figure.colorbar(image, ax=grid[0, 0], label="relative density")
    heights = height_map(density)
    limits = (0, float(density["z"][-1]))
    image = drawing.show(
        grid[0, 1], heights.values, heights["x"].values, heights["y"].values, cmap=HEIGHT_COLOURS, clim=limits
    )
    grid[0, 1].set(title="Height map", xlabel="x (nm)", ylabel="y (nm)")
    figure.colorbar(image, ax=grid[0, 1], label="height (nm)")
    return figure


@styled
def surface_figure(density: xr.DataArray, level: float = 0.5) -> Figure:
    """The surface at `level` times the typical density."""
    from skimage.measure import marching_cubes

    axes_nm = [density[name].values for name in "zyx"]
    step = np.array([axis[1] - axis[0] for axis in axes_nm])
    coarsening = 1 + max(density.shape) // 100
    closed = np.pad(_relative(density).values, [(1, coarsening)] * 3)
    if not 0 < level < closed.max():
        raise InputError(f"there is no surface at level {level:g}. Choose 0 to {closed.max():.2f}.")
    vertices, faces, _, _ = marching_cubes(closed, level, step_size=coarsening)
    z, y, x = ((vertices - 1) * step + [axis[0] for axis in axes_nm]).T
    figure = Figure(8, 6)
    axes = figure.add_subplot(projection="3d")
    axes.plot_trisurf(x, y, z, triangles=faces, color="lightsteelblue", antialiased=False)
    axes.set(xlabel="x (nm)", ylabel="y (nm)", zlabel="z (nm)", aspect="equal")
    axes.locator_params(axis="z", nbins=3)
    return figure


@styled
def interference_figure(density: xr.DataArray, incidences: Sequence[Incidence]) -> Figure:
    """A vertical slice beside the interference function, on one axis of height."""
    figure, relative = Figure(PAGE_WIDTH_IN, 3.2, gaps=(0.06, 0)), _relative(density)
    left, right = figure.subplots(1, 2, width_ratios=[3, 1], sharey=True)
    image = _draw_slice(left, relative, "y", telling_slices(relative.values)["y"], aspect="auto")
    figure.scale_beside(image, [left], "relative density")
    draw_interference(right, incidences, float(density["z"][-1]))
    return figure


def truth_figure(density: xr.DataArray, truth: xr.DataArray) -> Figure:
    """Slices of the result, of the truth and of their difference. The two are aligned, on one scale."""
    scale = typical_density(truth.values)
    result, true = density.values / scale, truth.values / scale
    reach, style = _reach(result - true), {"clim": (0, true.max())}
    panels = {
        "Result": (result, style),
        "Truth": (true, style),
        "Difference": (result - true, {"clim": (-reach, reach), "cmap": "berlin"}),
    }
    return _compared(density, panels, telling_slices(true))


def spread_figure(density: xr.DataArray, mean: xr.DataArray, spread: xr.DataArray) -> Figure:
    """Slices of the result, and of the mean and standard deviation of the seeds that agree with it."""
    scale = typical_density(density.values)
    style = {"clim": _limits(density.values / scale)}
    panels = {
        "Result": (density.values / scale, style),
        "Mean": (mean.values / scale, style),
        "Spread": (spread.values / scale, {"clim": (0, _reach(spread.values / scale)), "cmap": "cividis"}),
    }
    return _compared(density, panels, telling_slices(density.values))


@styled
def _compared(like: xr.DataArray, panels: dict[str, tuple[Array, Any]], where: dict[str, int]) -> Figure:
    """A column for each of three volumes, cut level and upright. The first two share a colour bar."""
    slender = np.clip(like["z"].values[-1] / np.ptp(like["x"].values), 0.2, 1)
    figure = Figure(PAGE_WIDTH_IN, 4.1 + 2.85 * slender, gaps=(0, 0))
    side, tall, (width, height) = 2.85, 2.85 * slender, figure.get_size_inches()

    def place(left: float, bottom: float, across: float, up: float) -> Axes:
        return figure.add_axes((left / width, bottom / height, across / width, up / height))

    for left, (title, (values, style)) in zip((0.85, 4.1, 8.15), panels.items(), strict=True):
        level, upright = place(left, tall + 0.95, side, side), place(left, 0.55, side, tall)
        for axes, name in ((level, "z"), (upright, "y")):
            image = _draw_slice(axes, like.copy(data=values), name, where[name], aspect="auto", **style)
            if left > 1:
                axes.set(ylabel="", yticks=[])
        level.set(title=f"{title}, {level.get_title()}", xlabel="", xticks=[])
        if left > 1:
            bar = place(left + side + 0.12, 0.55, 0.14, tall + side + 0.4)
            figure.colorbar(image, bar, label="relative density", extend="both", extendfrac=0.02)
    return figure


def _relative(density: xr.DataArray) -> xr.DataArray:
    return density.copy(data=density.values / typical_density(density.values))


def _reach(differences: Array) -> float:
    """A colour limit that a few stray voxels do not set."""
    return float(np.quantile(np.abs(differences), 0.999)) or 1.0


def _limits(values: Array) -> tuple[float, float]:
    return min(float(values.min()), 0.0), float(values.max()) or 1.0


def _draw_slice(axes: Axes, density: xr.DataArray, name: str, index: int, **style: object) -> AxesImage:
    plane = density.isel({name: index})
    up, across = plane.dims
    slender = np.ptp(plane[across].values) / np.ptp(plane[up].values)
    defaults = {
        "cmap": DENSITY_COLOURS,
        "clim": _limits(density.values),
        "aspect": "equal" if 0.5 < slender < 8 else "auto",
    }
    image = drawing.show(axes, plane.values, plane[across].values, plane[up].values, **defaults | style)
    axes.set(title=f"{name} = {float(plane[name]):.1f} nm", xlabel=f"{across} (nm)", ylabel=f"{up} (nm)")
    return image
