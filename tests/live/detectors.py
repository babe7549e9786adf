"""Detectors that write a scan as untidily as real ones do, in a process of their own.

    python detectors.py FOLDER SEED SOURCE...

Each plays FOLDER/frames.npy at FOLDER/angles.npy into FOLDER/SOURCE: shuffled, with some frames twice, and
some left half-written for longer than the reader waits. Half-way they touch FOLDER/halfway and wait for a
line on standard input. HDF5 files are opened with the library's usual locks, so a reader's lock would end the
process.
"""

import io
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import tifffile

from cssi_dask import FrameFeed

SETTLE_S = 0.2
PER_FILE = 4
DATA = "entry/data/data"


def series_keys(folder, source, angles):
    """What a job's [[series]] says of this source."""
    here, log = folder / source, {"file": str(folder / source / "log.csv"), "column": "phi"}
    frames, rotation_deg = {
        "tiff": (here / "*.tif", log | {"id_column": "frame"}),
        "hdf5": (here, angles.tolist()),
        "swmr": (here / "scan.h5", {"dataset": "entry/sample/phi"}),
        "eiger": (here / "scan_master.h5", log),
        "feed": (here, {"dataset": "rotation_deg"}),
    }[source]
    return {"frames": str(frames), "rotation_deg": rotation_deg}


class Detector:
    """Each source yields once for every frame or file that it has written."""

    def __init__(self, folder, frames, angles, seed):
        self.folder, self.frames, self.angles = folder, frames, angles
        self.random = np.random.default_rng(seed)
        folder.mkdir()

    def order(self, count):
        return self.random.permutation([*range(count), *self.random.choice(count, 3)]).tolist()

    def dawdle(self):
        time.sleep(3 * SETTLE_S if self.random.random() < 0.15 else 0.01)

    def write(self, name, data, mode="wb"):
        cut = self.random.integers(len(data))
        with (self.folder / name).open(mode, buffering=0) as file:
            file.write(data[:cut])
            self.dawdle()
            file.write(data[cut:])

    def groups(self):
        for number in self.order(len(self.frames) // PER_FILE):
            yield number, self.frames[number * PER_FILE : (number + 1) * PER_FILE]

    def tiff(self):
        self.write("log.csv", b"frame,phi\n")
        for number in self.order(len(self.frames)):
            tifffile.imwrite(buffer := io.BytesIO(), self.frames[number])
            self.write(f"frame_{number + 1}.tif", buffer.getvalue())
            self.write("log.csv", f"{number + 1},{self.angles[number]}\n".encode(), "ab")
            yield

    def hdf5(self):
        for number, frames in self.groups():
            with h5py.File(path := self.folder / f"scan_{number:03}.h5", "w") as file:
                file.create_dataset(DATA, frames.shape, frames.dtype, chunks=(1, *frames.shape[1:]))
            for index, frame in enumerate(frames):
                with h5py.File(path, "r+") as file:
                    file[DATA][index] = frame
                    self.dawdle()
            yield

    def swmr(self):
        shape = self.frames.shape[1:]
        with h5py.File(self.folder / "scan.h5", "w", libver="latest") as file:
            data = file.create_dataset(
                "entry/instrument/detector/data",
                (0, *shape),
                "i4",
                maxshape=(None, *shape),
                chunks=(1, *shape),
            )
            ids, phi = (
                file.create_dataset(name, (0,), kind, maxshape=(None,))
                for name, kind in (
                    ("entry/instrument/NDAttributes/NDArrayUniqueId", int),
                    ("entry/sample/phi", float),
                )
            )
            file.swmr_mode = True
            for index, number in enumerate(self.order(len(self.frames))):
                data.resize(index + 1, axis=0)
                data[index, :20] = self.frames[number, :20]
                data.flush()
                self.dawdle()
                data[index] = self.frames[number]
                data.flush()
                for dataset, value in ((ids, number + 1), (phi, self.angles[number])):
                    dataset.resize(index + 1, axis=0)
                    dataset[index] = value
                    dataset.flush()
                yield

    def eiger(self):
        with h5py.File(self.folder / "scan_master.h5", "w") as file:
            file["entry/instrument/detector/detectorSpecific/nimages"] = len(self.frames)
            for number in range(1, len(self.frames) // PER_FILE + 1):
                file[f"{DATA}_{number:06}"] = h5py.ExternalLink(f"scan_data_{number:06}.h5", DATA)
        self.write("log.csv", b"phi\n")
        unlogged = self.angles.tolist()
        for number, frames in self.groups():
            with h5py.File(buffer := io.BytesIO(), "w") as file:
                data = file.create_dataset(DATA, data=frames, **hdf5plugin.Bitshuffle())
                data.attrs["image_nr_low"] = number * PER_FILE + 1
            self.write(f"scan_data_{number + 1:06}.h5", buffer.getvalue())
            if unlogged:
                self.write("log.csv", "".join(f"{angle}\n" for angle in unlogged[:PER_FILE]).encode(), "ab")
                del unlogged[:PER_FILE]
            yield

    def feed(self):
        feed = FrameFeed(self.folder)
        for number in self.order(len(self.frames)):
            feed.add(self.frames[number], self.angles[number])
            self.dawdle()
            yield
        feed.finish()


def main(folder, seed, *sources):
    folder = Path(folder)
    frames, angles = np.load(folder / "frames.npy"), np.load(folder / "angles.npy")
    scans = {
        source: getattr(Detector(folder / source, frames, angles, [int(seed), number]), source)()
        for number, source in enumerate(sources)
    }

    def begin(source):
        for _ in range(len(frames) // (2 * PER_FILE if source in ("hdf5", "eiger") else 2)):
            next(scans[source])

    def end(source):
        list(scans[source])
        (folder / source / "END").touch()

    with ThreadPoolExecutor(len(sources)) as threads:
        list(threads.map(begin, sources))
        (folder / "halfway").touch()
        sys.stdin.readline()
        list(threads.map(end, sources))


if __name__ == "__main__":
    main(*sys.argv[1:])
