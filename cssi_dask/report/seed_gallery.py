"""The report's gallery of seeds."""

import io
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from PIL import Image

from cssi_dask.errors import CssiError
from cssi_dask.report.page import SeedCard
from cssi_dask.report.plots.drawing import DENSITY_COLOURS
from cssi_dask.report.plots.fit_figures import GROUPS
from cssi_dask.storage.output_folder import OutputFolder
from cssi_dask.storage.zarr_store import Store

MAX_SEEDS_SHOWN = 48
_THUMBNAIL_PIXELS = 184

Row = Mapping[str, Any]


def shown_seeds(rows: Sequence[Row], best_seed: int) -> list[Row]:
    """The chosen seed first, then the others that ran, by their fit."""

    def rank(row: Row) -> tuple[bool, bool, float]:
        residual = row.get("intensity_residual")
        return row["seed"] != best_seed, row["state"] != "done", np.inf if residual is None else residual

    ran = (row for row in rows if row["state"] in ("done", "stopped", "failed"))
    return sorted(ran, key=rank)[:MAX_SEEDS_SHOWN]


def tally(rows: Sequence[Row]) -> str:
    """What became of all the seeds, shown or not."""
    counts = Counter(row["group"] if row["state"] == "done" else row["state"] for row in rows)
    same = {row["seed"] for row in rows if row.get("group") == "same"}
    alike = sum(row["state"] == "stopped" and row["like"] in same for row in rows)
    fates = {
        "same": "found this specimen",
        "twin": "found its 180° twin",
        "other": "found something else",
        "stopped": "stopped on the coarse grid, behind the finalists"
        + f", {alike} of them with this picture" * bool(alike),
        "failed": "failed",
        "skipped": "skipped, since enough agreed",
    }
    return (
        "Of the seeds, "
        + "; ".join(f"{counts[fate]} {words}" for fate, words in fates.items() if counts[fate])
        + "."
    )


def seed_card(folder: OutputFolder, row: Row, best_seed: int) -> SeedCard:
    """The gallery's entry for the seed in this row of the summary."""
    number = row["seed"]
    if row["state"] == "failed":
        return SeedCard(number, "failed", "failed", {}, row["error"], None)
    figures = {name: f"{row[f'{name}_residual']:.3g}" for name in ("intensity", "amplitude")}
    if row["state"] == "stopped":
        like = "no finalist" if row["like"] is None else f"seed {row['like']}"
        kind, label, remark = "stopped", "stopped", f"At {row['voxel_nm']:.3g} nm voxels, it was like {like}."
    else:
        kind, label = (
            ("best", "chosen") if number == best_seed else (row["group"], GROUPS[row["group"]].label)
        )
        if number != best_seed:
            figures["distance"] = f"{row['distance']:.2g}"
        remark = "" if row["converged"] else "Not converged."
    try:
        return SeedCard(number, kind, label, figures, remark, _thumbnail(Store(folder.seed(number))))
    except CssiError:
        return SeedCard(number, kind, label, figures, f"{remark} Its store is missing or damaged.", None)


def _thumbnail(seed: Store) -> bytes:
    projection = seed.read("density").sum(axis=0)[::-1]
    low = min(projection.min(), 0)
    image = Image.fromarray((255 * (projection - low) / (projection.max() - low or 1)).astype(np.uint8))
    image.thumbnail((_THUMBNAIL_PIXELS, _THUMBNAIL_PIXELS))
    image.putpalette(matplotlib.colormaps[DENSITY_COLOURS](np.arange(256), bytes=True)[:, :3].tobytes())
    image.save(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
