"""Finding the damaged stores of an output folder, so that the stages make them again."""

from pathlib import Path

from cssi_dask.errors import DamagedStoreError
from cssi_dask.paths import matching
from cssi_dask.stages.context import Context
from cssi_dask.storage.output_folder import remove
from cssi_dask.storage.zarr_store import Store, check_draft

#: A larger store is not read through on every resume. Its chunks are still checked whenever they are used.
_CHECKED_ON_RESUME_BYTES = 2 * 10**9


def remove_damaged(context: Context, *, thorough: bool) -> None:
    """Read the stores, and name and remove each one that fails its checksums."""
    output = context.output
    stores = [
        path for pattern in ("*.zarr", "*/*.zarr", "*/*/*/*.zarr") for path in matching(output.path, pattern)
    ]
    stores = [path for path in stores if _is_rebuilt(path.relative_to(output.path))]
    stores += matching(output.work, "reduce-*/*.zarr")
    drafts = matching(output.work, "series-*")
    for path in (*stores, *drafts):
        context.terms.check_not_cancelled()
        try:
            if thorough or _size_bytes(path) <= _CHECKED_ON_RESUME_BYTES:
                check_draft(path) if path in drafts else Store(path).check()
            elif path not in drafts:
                Store(path)
        except DamagedStoreError as error:
            if path.exists():  # A shared file system may still list one that was rightly removed.
                context.summary.warn(f"{error.problem} It is made again.")
            remove(path)


def _is_rebuilt(name: Path) -> bool:
    """Only what a stage would make again. Users keep things of their own in an output folder too."""
    if name.parts[0] == "work" or name in (Path("result.zarr"), Path("calibration.zarr")):
        return not name.name.startswith(".")
    ours = name.parent.name in ("series", "reduced", "seeds") and name.stem.isdecimal()
    return ours and (len(name.parts) == 2 or name.parts[0] == "halves")


def _size_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in matching(path, "*/c*") if file.exists())
