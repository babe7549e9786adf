"""Expands `~` in the paths that users type, and lists folders that may be going away."""

import glob
import os
from pathlib import Path


def expanded(path: str | os.PathLike[str]) -> Path:
    """With `~` and `~user` as in a shell, which leaves the name of an unknown user as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111  (Path's own raises RuntimeError)


def matching(folder: Path, pattern: str) -> list[Path]:
    """As `folder.glob`, which raises if a shared file system still shows a folder that has been removed."""
    return [folder / name for name in glob.glob(pattern, root_dir=folder, include_hidden=True)]  # noqa: PTH207
