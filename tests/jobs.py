"""The smallest job that still reconstructs, for tests of everything around the numerics."""

import copy

import tomli_w

BOXES = [
    {"x_nm": [-32, 28], "y_nm": [-30, -10], "z_nm": [0, 12]},
    {"x_nm": [-32, -14], "y_nm": [-10, 28], "z_nm": [0, 24]},
    {"x_nm": [8, 26], "y_nm": [4, 22], "z_nm": [0, 18]},
]

_TINY = {
    "output": "out",
    "beam": {"wavelength_nm": 0.17},
    "substrate": {"delta": 9.25111908e-6, "beta": 2.54238785e-7},
    "specimen": {"diameter_nm": 100, "height_nm": 30},
    "detector": {
        "distance_mm": 2000,
        "pixel_size_um": 700,
        "shape": [48, 73],
        "center_px": [-0.5, 36],
        "center_on": "horizon",
        "up": "+row",
        "right": "+column",
    },
    "series": [
        {
            "incident_angle_deg": 0.26,
            "rotation_deg": {"start": 0, "step": 3, "count": 70},
            "rotation_sense": "clockwise",
        }
    ],
    "simulation": {"photons_per_pixel": 5000, "boxes": BOXES},
    "reconstruction": {"seeds": 2},
}


def tiny_job(**tables):
    """The job's tables, with keys of the given ones replaced. None removes a table or a key."""
    job = copy.deepcopy(_TINY)
    for name, table in tables.items():
        if isinstance(table, dict):
            table = {key: value for key, value in (job.get(name, {}) | table).items() if value is not None}
        job[name] = table
    return {name: table for name, table in job.items() if table is not None}


def measured_job(frames, **tables):
    """The same job, reading `frames` in place of simulating them."""
    series = [_TINY["series"][0] | {"frames": str(frames)}]
    return tiny_job(**{"simulation": None, "series": series} | tables)


def least_job(**tables):
    """A job that takes about a second and finds nothing of worth, for tests of what is kept and redone."""
    least = {
        "specimen": {"diameter_nm": 80, "height_nm": 24},
        "detector": {"pixel_size_um": 900, "shape": [24, 31], "center_px": [-0.5, 15]},
        "series": [_TINY["series"][0] | {"rotation_deg": {"start": 0, "step": 10, "count": 24}}],
        "reconstruction": {"recipe": "paper", "cycles": 1, "grid_refinement": 1},
    }
    for name, table in tables.items():
        least[name] = least.get(name, {}) | table if isinstance(table, dict) else table
    return tiny_job(**least)


def write_job(path, job):
    path.write_text(tomli_w.dumps(job), encoding="utf-8")
    return path
