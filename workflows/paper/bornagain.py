"""The forward model against BornAgain, for a cylinder of radius 320 nm and height 200 nm (section S7)."""

import json
from pathlib import Path

import numpy as np
import pictures
from study import WAVELENGTH_NM, Study, beside, incidence

from cssi_dask.analysis.alignment import relative_error
from cssi_dask.arrays import Array
from cssi_dask.fourier.nufft import Nufft
from cssi_dask.physics.dwba import Transform
from cssi_dask.simulation.shapes import Cylinder

REFERENCE = Path(__file__).resolve().parents[2] / "tests" / "data" / "cylinder.npz"
PAPER = 0.005


def on_voxels(cylinder: Cylinder, width: int, layers: int) -> Transform:
    """The cylinder on a grid 800 nm wide, with voxels at its surface filled in part.

    Its layers are all alike, so the 3-D transform is the NUFFT of one times a sum over their heights.
    """
    x_nm, voxel_nm = np.linspace(-400, 400, width, retstep=True)
    z_nm, layer_nm = np.linspace(*cylinder.z_nm, layers, retstep=True)
    disc = np.clip((cylinder.diameter_nm / 2 - np.hypot(x_nm[:, None], x_nm)) / voxel_nm + 0.5, 0, 1)

    def transform(qx: Array, qy: Array, qz: Array) -> Array:
        heights = np.array([np.trapezoid(np.exp(-2j * np.pi * np.outer(row, z_nm))) for row in qz])
        layer = Nufft.centered(np.array([qy, qx]) * voxel_nm, disc.shape).forward(disc)
        return voxel_nm**2 * layer_nm * layer * heights

    return transform


def main(study: Study) -> None:
    with np.load(REFERENCE) as file:
        meta, expected = json.loads(str(file["meta"])), file["intensity"][0, 0]
        exit_angle, azimuth = file["alpha_f"], file["theta_f"]
    beam, (shape,) = incidence(meta["alpha_i_deg"][0]), meta["cylinders_nm"]
    cylinder = Cylinder((0, 0), 2 * shape["radius"], (0, shape["height"]))
    qx = np.sin(azimuth) * np.cos(exit_angle) / WAVELENGTH_NM
    qy = (np.cos(azimuth) * np.cos(exit_angle) - np.cos(np.radians(beam.angle_deg))) / WAVELENGTH_NM
    qz = np.sin(exit_angle) / WAVELENGTH_NM + beam.qz_horizon

    width, layers = (341, 101) if study.quick else (1021, 301)
    models = {
        f"{width} x {width} x {layers} voxels": on_voxels(cylinder, width, layers),
        "closed form": cylinder.transform,
    }
    images = {name: beam.intensity(transform, qx, qy, qz) for name, transform in models.items()}
    errors = [relative_error(image, expected) for image in images.values()]
    medians = [np.median(np.abs(image / expected - 1)) for image in images.values()]
    study.table(
        "Relative difference from BornAgain, with no fitted scale (the paper's, with one)",
        ["Cylinder", "In l2", "At the median pixel"],
        list(
            zip(
                images,
                [beside(errors[0], PAPER), f"{errors[1]:.1e}"],
                [f"{m:.1e}" for m in medians],
                strict=True,
            )
        ),
    )
    study.save(pictures.intensities("Cylinder at 0.26°", [{**images, "BornAgain": expected}]), "bornagain")
    study.require(errors[0] < PAPER and medians[1] < 1e-6, "the forward model matches BornAgain")


if __name__ == "__main__":
    main(Study(__doc__))
