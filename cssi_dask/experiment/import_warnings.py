"""What a finished series store shows to be wrong with its frames. Batch and live runs both warn of it."""

import numpy as np

from cssi_dask.analysis.frame_checks import earlier_copies, odd_frames
from cssi_dask.formats.frame_runs import as_skip_frames, frames_named, listed
from cssi_dask.storage.series_store import SeriesStore

_FEWEST_COUNTS = 100  # Sparser frames can be alike by chance.


def frame_warnings(store: SeriesStore) -> list[str]:
    """Warnings about frames that are blank, stale, or far off their neighbours, and about spikes."""
    header, counts, blank = store.header, store.read("counts"), store.blank
    signal = header.corrections.signal(counts, header.usable)[~blank]
    whole = store.array("frames").dtype.kind != "f"
    dim, bright = odd_frames(signal, counts[~blank] if whole else None)
    numbers, cure = header.numbers[~blank], "Give a `monitor`, or list them in `skip_frames`."
    found = (
        (header.numbers[blank], "No counts at all in {}: left out, as the shutter or the beam was off."),
        (numbers[dim], f"Far fewer counts in {{}} than in the neighbours. Did the beam drop? {cure}"),
        (
            numbers[bright],
            f"Far more counts in {{}} than in the neighbours. If that is not the specimen's doing: {cure}",
        ),
    )
    warnings = [message.format(frames_named(frames.tolist())) for frames, message in found if len(frames)]
    return warnings + _stale_frames(store, whole) + _spikes(store)


def _stale_frames(store: SeriesStore, whole_counts: bool) -> list[str]:
    numbers, counts, angles = store.header.numbers, store.read("counts"), store.header.rotation_deg
    first = earlier_copies(store.read("checksum"), counts)
    moved = np.abs((angles - angles[first] + 180) % 360 - 180) > 1e-6
    stale = np.flatnonzero(moved & (np.abs(counts) > _FEWEST_COUNTS * whole_counts))
    if not stale.size:
        return []
    frames = numbers[stale].tolist()
    return [
        f"The pixels of {frames_named(frames)} are an exact copy of an earlier frame's, at another angle "
        f"(frame {frames[0]} of frame {numbers[first[stale[0]]]}). A detector that misses a trigger can save "
        f"a stale image again: leave them out with {as_skip_frames(frames)}."
    ]


def _spikes(store: SeriesStore) -> list[str]:
    header = store.header
    if "spikes" not in store.names() or header.region is None:
        return []
    spikes, region = store.read("spikes"), header.region
    pixels, frames_hit = np.unique(spikes[spikes >= 0], return_counts=True)
    hot = pixels[frames_hit >= max(3, len(spikes) / 4)]

    def saved(pixel: int) -> list[int]:
        """The first row and column of a bin, in the frames as they were saved."""
        place = divmod(pixel, region.shape[1])
        return [start + n * size for start, n, size in zip(region.start, place, region.bins, strict=True)]

    kind = "[row, column]" if region.bin_size == 1 else f"the bins of {list(region.bins)} from [row, column]"
    warnings = []
    if hot.size:
        (row, column), (rows, columns) = saved(int(hot[0])), region.bins
        warnings.append(
            f"Hot pixels, far above their neighbours in frame after frame, are at {kind} "
            f"{listed(map(saved, hot.tolist()))}. Calibration leaves them out. Without it, mask them, as in "
            f"mask_rectangles = [{{ rows = [{row}, {row + rows}], "
            f"columns = [{column}, {column + columns}] }}]."
        )
    hits = np.argwhere((spikes >= 0) & ~np.isin(spikes, hot)).tolist()
    if hits:
        where = listed((f"{saved(int(spikes[n, k]))} in frame {header.numbers[n]}" for n, k in hits), 6)
        warnings.append(
            f"Zingers, far above their neighbours in one frame or a few, are at {kind} {where}. Calibration "
            "leaves them out. Without it, set detector.saturation_counts under their level, or use "
            "skip_frames."
        )
    return warnings
