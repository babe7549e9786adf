"""Make this release's sample output folder: python -m tests.format_sample NAME

A sample is what a release really wrote, so one that exists is never made again.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import cssi_dask
from tests.jobs import least_job

SAMPLES = Path(__file__).parent / "data"
FAULTS = {"incident_error_deg": 0.006, "roll_deg": 0.8, "flux_noise": 0.1, "background": 1, "hot_pixels": 1}


def make(name):
    """It is simulated, so it names no file. The logs and the lease would name this machine."""
    sample = SAMPLES / name
    if sample.exists():
        sys.exit(f"{sample} exists, and stays as it is. Give the new sample another name.")
    job = least_job(
        detector={"pixel_size_um": 600, "shape": [36, 47], "center_px": [-0.5, 23]},
        series=[least_job()["series"][0] | {"rotation_deg": {"start": 0, "step": 6, "count": 40}}],
        reconstruction={"recipe": None, "cycles": None, "grid_refinement": None},
        simulation={"faults": FAULTS},
    )
    with tempfile.TemporaryDirectory() as scratch:
        cssi_dask.run(job, output=scratch, until="reconstruct")
        shutil.copytree(scratch, sample, ignore=shutil.ignore_patterns("logs", ".driver", "work"))
        sample.chmod(0o755)


if __name__ == "__main__":
    make(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
