"""The quick start's job file, for those who have no checkout."""

import os
from importlib.resources import files
from pathlib import Path

from cssi_dask.errors import InputError
from cssi_dask.paths import expanded


def write_example(path: str | os.PathLike[str] = "quickstart.toml") -> Path:
    """Write a job that simulates a small specimen and reconstructs it. No file is ever replaced."""
    target = expanded(path)
    try:
        with target.open("xb") as file:
            file.write(files("cssi_dask.job").joinpath("quickstart.toml").read_bytes())
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}. Name another file.") from None
    return target
