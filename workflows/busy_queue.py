"""Submit 20 small jobs at once to one queue, beside a broken one, and check that each runs exactly once.

Run it as: python workflows/busy_queue.py
"""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from soak import CSSI, small_job

import cssi_dask

JOBS = 20


def main():
    with tempfile.TemporaryDirectory(prefix="cssi-queue-") as scratch:
        folder = Path(scratch)
        (queue := folder / "queue").mkdir()
        job = small_job(folder, frames=60, seeds=1, recipe="paper", cycles=1)
        del job["reduction"]

        def submit(number):
            own = job | {"reconstruction": job["reconstruction"] | {"seed": number}}
            return cssi_dask.submit(own, output=folder / f"job-{number}", queue=queue)

        (lost := folder / "lost.npy").hardlink_to(folder / "frames.npy")
        series = [job["series"][0] | {"frames": str(lost)}]
        broken = cssi_dask.submit(job | {"series": series}, output=folder / "broken", queue=queue)
        lost.unlink()
        with ThreadPoolExecutor(JOBS) as pool:
            handles = list(pool.map(submit, range(JOBS)))

        started = time.monotonic()
        subprocess.run([*CSSI, "serve", queue, "--jobs", "7", "--until-empty"], check=True)
        subprocess.run([*CSSI, "list", queue], check=True)
        once = sum(each.status()["state"] == "done" and each.logs().count("Started") == 1 for each in handles)
        distinct = len({each.status()["seeds"][0]["intensity_residual"] for each in handles})
        print(f"{once} of {JOBS} ran exactly once, with {distinct} distinct results,", end=" ")
        print(f"in {time.monotonic() - started:.0f} s. The broken job: {broken.status()['state']}.")
        sys.exit(not (once == distinct == JOBS and broken.status()["state"] == "failed"))


if __name__ == "__main__":
    main()
