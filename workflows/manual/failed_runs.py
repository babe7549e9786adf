"""Small jobs that go wrong, each in one way, and their densities beside the specimen."""

import numpy as np
import sketches
from distributed import Client

import cssi_dask
from cssi_dask.report.plots import drawing

JOB = {
    "beam": {"wavelength_nm": 0.17},
    "substrate": {"material": "Si"},
    "specimen": {"diameter_nm": 100, "height_nm": 30},
    "detector": {
        "distance_mm": 2000,
        "pixel_size_um": 900,
        "shape": [32, 61],
        "center_px": [-0.5, 30],
        "center_on": "horizon",
        "up": "+row",
        "right": "+column",
    },
    "series": {
        "incident_angle_deg": 0.27,
        "rotation_deg": {"start": 0, "step": 3.4, "count": 56},
        "rotation_sense": "clockwise",
    },
    "simulation": {
        "photons_per_pixel": 2000,
        "boxes": [
            {"x_nm": [-32, 28], "y_nm": [-30, -10], "z_nm": [0, 12]},
            {"x_nm": [-32, -14], "y_nm": [-10, 28], "z_nm": [0, 24]},
        ],
        "cylinders": [{"center_nm": [18, 14], "diameter_nm": 22, "z_nm": [0, 18]}],
    },
    "calibration": {"fit": "none"},
    "reconstruction": {"seeds": 1},
}
CASES = {
    "wrong-angle": ("Incident angle off by 0.01°", {"simulation": {"faults": {"incident_error_deg": -0.01}}}),
    "misaligned": ("Centre off by 1.5 pixels", {"simulation": {"faults": {"center_error_px": [1, 1.1]}}}),
    "few-photons": ("0.05 photons a pixel", {"simulation": {"photons_per_pixel": 0.05}}),
    "tight-bounds": ("Bounds of 60 by 18 nm", {"specimen": {"diameter_nm": 60, "height_nm": 18}}),
    "beamstop": ("A stop 7 speckles wide", {"detector": {"mask_rectangles": [{"columns": [17, 44]}]}}),
    "weak-reflection": ("Incident angle of 0.6°", {"series": {"incident_angle_deg": 0.6}}),
    "not-converged": (
        "After 5 steps",
        {"reconstruction": {"schedule": [{"hio": 5}], "noise_refinement": False}},
    ),
}
DRAWN = {
    "twin": ("Its twin (drawn)", lambda truth: truth.copy(data=truth.values[:, ::-1, ::-1])),
    "mirrored": ("Its mirror image (drawn)", lambda truth: truth.copy(data=truth.values[:, ::-1])),
    "wrong-distance": (
        "Distance 30% too long (drawn)",
        lambda truth: truth.assign_coords({axis: 1.3 * truth[axis] for axis in "zyx"}),
    ),
}


def output_of(folder, changes, client, until="reconstruct"):
    job = {table: JOB.get(table, {}) | changes.get(table, {}) for table in JOB | changes}
    cssi_dask.run(job | {"series": [job["series"]]}, output=folder, client=client, until=until)
    return cssi_dask.open_output(folder)


@drawing.styled
def beside(truth, densities):
    """Each summed from above and from the side, on a scale of its own. `densities` are by title."""
    volumes = {"The specimen": truth} | densities
    figure = drawing.Figure(0.8 + 2.4 * len(volumes), 3.7)
    grid = figure.subplots(2, len(volumes), height_ratios=[3, 1], sharex=True, sharey="row")
    for panels, (text, volume) in zip(grid.T, volumes.items(), strict=True):
        for axes, along, up in zip(panels, "zy", "yz", strict=True):
            image = volume.sum(along).values
            style = {"cmap": drawing.DENSITY_COLOURS, "clim": (0, np.abs(image).max()), "aspect": "auto"}
            drawing.show(axes, image, volume.x.values, volume[up].values, **style)
            axes.set(xlim=(-50, 50), ylim=(-50, 50) if up == "y" else (0, 32))
        panels[0].set_title(text)
        panels[1].set_xlabel("x (nm)")
    grid[0, 0].set_ylabel("y (nm)")
    grid[1, 0].set_ylabel("z (nm)")
    return figure


def two_seeds(truth, folder, client, title, **keys):
    """On the frames with few photons, which leave the specimen open."""
    output = output_of(folder, CASES["few-photons"][1] | {"reconstruction": {"seeds": 2} | keys}, client)
    return beside(truth, {f"Seed {number}, {title}": output.seed(number).density for number in (0, 1)})


def rival_picture(truth, runs, client):
    return two_seeds(truth, runs / "rival-picture", client, "from noise")


def dependent_seeds(truth, runs, client):
    wrong = output_of(runs / "few-photons", CASES["few-photons"][1], client)
    start = {"density": str(wrong.folder.result)}
    return two_seeds(truth, runs / "dependent-seeds", client, "from a wrong start", start=start)


def reduction_stopped(truth, runs, client):
    folder = runs / "reduction-stopped"
    output = output_of(folder, {"reduction": {"max_iterations": 1}}, client, until="reduce")
    measured, fitted = (
        output.series().frames.values[5],
        cssi_dask.filtered_frames(folder, frames=slice(5, 6))[0],
    )
    images = {"A measured frame": measured[::-1], "Its fit after one iteration": fitted[::-1]}
    return drawing.styled(sketches.side_by_side)(images, peak=measured.max())


COMPOSED = {
    "rival-picture": rival_picture,
    "dependent-seeds": dependent_seeds,
    "reduction-stopped": reduction_stopped,
}
NAMES = [*CASES, *DRAWN, *COMPOSED]


def figures(names, runs):
    """(name, figure) for those of the names that are ours."""
    if not (names := [name for name in NAMES if name in names]):
        return
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        truth = output_of(runs / "wrong-angle", CASES["wrong-angle"][1], client).result.truth
        for name in names:
            if name in COMPOSED:
                yield name, COMPOSED[name](truth, runs, client)
            elif name in DRAWN:
                title, change = DRAWN[name]
                yield name, beside(truth, {title: change(truth)})
            else:
                title, changes = CASES[name]
                yield name, beside(truth, {title: output_of(runs / name, changes, client).density})
