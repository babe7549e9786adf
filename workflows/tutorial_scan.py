"""Write the small simulated scan that docs/tutorial.md starts from.

    python workflows/tutorial_scan.py FOLDER

The files are laid out as at APS 9-ID, one for each frame. The flux falls by 20% during the scan, and a
spreadsheet's CSV file logs it beside the angle.
"""

import argparse
from pathlib import Path

import numpy as np
from aps_9id import Station

from cssi_dask.simulation.shapes import Box, Cylinder, Group

SPECIMEN = Group(
    [
        Box((-32, 28), (-30, -10), (0, 12)),
        Box((-32, -14), (-10, 28), (0, 24)),
        Cylinder((18, 14), 22, (0, 18)),
    ]
)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    (folder := parser.parse_args().folder).mkdir(parents=True, exist_ok=True)
    station = Station(shape=(400, 480), distance_m=2.0, beam_px=(470.0, 236.0))
    angles_deg, flux = 3.0 * np.arange(70), np.linspace(1, 0.8, 70)
    for number, expected in enumerate(station.exposures(SPECIMEN, angles_deg, 100)):
        station.write_frame(folder, number, flux[number] * expected)
    station.write_metadata(folder)
    rows = (f"{n};{angles_deg[n]:.1f};{1e6 * flux[n]:.0f}\n".replace(".", ",") for n in range(70))
    (folder / "log.csv").write_text("Frame;Phi (°);I0\n" + "".join(rows), encoding="utf-8-sig")
    print(f"Wrote 70 frames, their metadata and log.csv in {folder}.")


if __name__ == "__main__":
    main()
