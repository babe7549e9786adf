"""A live run from an empty folder to the report, in one command.

    python workflows/live_demo.py [FOLDER] [--rate 2] [--layout tiff]

The quick start's specimen is simulated, and played into FOLDER as a detector would write it, while a job in
the background follows. Open the preview page that is named, and watch the volume and the density fill in.
"""

import argparse
import subprocess
import sys
import tomllib
from pathlib import Path

import cssi_dask


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=Path("runs/live_demo"))
    parser.add_argument("--rate", type=float, default=2, help="frames a second")
    parser.add_argument("--layout", choices=("tiff", "hdf5", "swmr", "eiger"), default="tiff")
    options = parser.parse_args()

    job = tomllib.loads(Path(__file__).with_name("quickstart.toml").read_text(encoding="utf-8"))
    job |= {"output": str(options.folder.absolute() / "simulated"), "live": {"preview_every_s": 5}}
    job["series"][0]["rotation_deg"] = {"start": 0, "step": 1.8, "count": 150}
    print("Simulating the frames.", flush=True)
    rehearsal = cssi_dask.prepare_replay(job, options.folder / "scan", layout=options.layout)

    running = cssi_dask.submit(rehearsal.job, live=True)
    print(f"Open {(running.output / 'preview.html').as_uri()}", flush=True)
    with subprocess.Popen([sys.executable, "-m", "cssi_dask", "status", "--watch", running.output]):
        try:
            rehearsal.play(options.rate)
            running.wait()
        except BaseException:
            running.cancel()
            raise
    if not (report := running.output / "report.html").exists():
        sys.exit("No report was written. The warning above says why.")
    print(f"Report: {report.as_uri()}")


if __name__ == "__main__":
    try:
        main()
    except cssi_dask.CssiError as error:
        sys.exit(f"error: {error}")
