"""What the workflows share: their options, the paper's specimens, saved results and printed tables."""

import argparse
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cssi_dask.arrays import Array
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.substrate import Substrate
from cssi_dask.simulation.phantoms import PAPER_SHAPE, PAPER_VOXEL_NM, porous_medium, siemens_star
from cssi_dask.simulation.shapes import Voxels

WAVELENGTH_NM = 0.17
SILICON = Substrate(delta=9.25111908e-6, beta=2.54238785e-7)
QUICK_SHAPE = (11, 21, 21)
UNFINISHED = 3
"""The exit status of a run that --minutes cut short."""

Result = Mapping[str, Array]


class NotReproduced(SystemExit):
    """Ends a workflow with its message and status 1."""


def incidence(angle_deg: float) -> Incidence:
    return Incidence(WAVELENGTH_NM, SILICON, angle_deg)


@dataclass(frozen=True)
class Subject:
    """One of the paper's two objects, with the number of phasing cycles and the distance that it uses."""

    name: str
    phantom: Callable[[tuple[int, int, int]], Array]
    cycles: int
    distance_mm: float
    shape: tuple[int, int, int]

    @property
    def title(self) -> str:
        return self.name.replace("_", " ").capitalize()

    @property
    def voxel_nm(self) -> float:
        return PAPER_VOXEL_NM[self.name]

    @cached_property
    def density(self) -> Array:
        return self.phantom(self.shape)

    @property
    def voxels(self) -> Voxels:
        return Voxels(self.density, self.voxel_nm, self.voxel_nm)

    @property
    def grid(self) -> Grid:
        layers, width, _ = self.shape
        nyquist = 0.5 / self.voxel_nm
        return Grid.covering((width - 1) * self.voxel_nm, (layers - 1) * self.voxel_nm, nyquist, nyquist)


class Study:
    """One run of a workflow. Each result is saved as it is made, so that a second run continues the first."""

    def __init__(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small porous medium, which takes seconds")
        parser.add_argument("--output", type=Path, default=Path("runs/paper"), help="default: %(default)s")
        parser.add_argument(
            "--minutes",
            type=float,
            default=float("inf"),
            help=f"start nothing new after this long and exit with status {UNFINISHED}; rerun to continue",
        )
        options = parser.parse_args()
        self.quick: bool = options.quick
        self.folder: Path = options.output / ("quick" if self.quick else "full")
        self._deadline = time.monotonic() + 60 * options.minutes
        self._made_one = False
        try:
            (self.folder / "results").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot write in {options.output} ({error.strerror}). Name another --output.")
        shape = QUICK_SHAPE if self.quick else PAPER_SHAPE
        self.porous_medium = Subject("porous_medium", porous_medium, 10, 2000, shape)
        self.siemens_star = Subject("siemens_star", siemens_star, 20, 500, shape)
        self.specimens = (self.porous_medium,) if self.quick else (self.porous_medium, self.siemens_star)

    def result(self, name: str, compute: Callable[[], Mapping[str, Array | float]]) -> Result:
        """The arrays saved under this name, computed first if need be."""
        path = self.folder / "results" / f"{name}.npz"
        if not path.exists():
            if self._made_one and time.monotonic() > self._deadline:
                print(f"Stopped before {name}. Run the same command again to continue.", file=sys.stderr)
                sys.exit(UNFINISHED)
            print(f"Computing {name}", file=sys.stderr, flush=True)
            started = time.process_time()
            arrays = compute()
            partial = path.with_suffix(".partial")
            with partial.open("wb") as file:
                np.savez(file, cpu_seconds=time.process_time() - started, **arrays)
            partial.replace(path)
            self._made_one = True
        with np.load(path) as saved:
            return dict(saved)

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """Print a Markdown table."""
        size = " Quick version: too small to compare with the paper." if self.quick else ""
        print(f"\n{title}.{size}\n")
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(row) + " |")

    def save(self, figure: Figure, name: str) -> None:
        path = self.folder / f"{name}.png"
        figure.savefig(path, dpi=110)
        print(f"Drew {path}", file=sys.stderr)

    def require(self, holds: bool | np.bool_, claim: str) -> None:
        """End with status 1 unless a claim that should be true at every size is."""
        if not holds:
            raise NotReproduced(f"Not reproduced: {claim}")


def beside(ours: Array | float, paper: float) -> str:
    """Our figure, with the paper's in brackets."""
    if round(paper, 2) == paper:
        return f"{ours:.3f} ({paper:.2f})"
    return f"{ours:.1e} ({paper:.1e})".replace("e-0", "e-")
