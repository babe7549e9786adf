"""The tutorial's own commands and edits, taken from its page, lead from 9-ID files to the specimen."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import tifffile
import xarray as xr

ROOT = Path(__file__).parents[1]


def edit(job, lines):
    text = job.read_text(encoding="utf-8")
    for line in lines:
        text, count = re.subn(rf"^(# )?{line.split()[0]} = .*", line, text, flags=re.MULTILINE)
        assert count == 1, line
    job.write_text(text, encoding="utf-8")


def test_the_tutorial(tmp_path, monkeypatch):
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    (folder := tmp_path / "checkout").mkdir()
    (folder / "workflows").symlink_to(ROOT / "workflows")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    printed = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "toml":
            edit(folder / "job.toml", block.splitlines())
            continue
        for words in map(shlex.split, block.splitlines()):
            if words[0] == "cd":
                folder = (folder / words[1]).resolve()
                continue
            done = subprocess.run(words, cwd=folder, capture_output=True, encoding="utf-8")
            assert done.returncode == 0, done.stderr
            printed[words[1]] = done.stdout + done.stderr

    assert "warning" not in printed["check"].lower()
    assert re.search(r"verdict, which should be `(.*?)`", page)[1] in printed["run"]
    assert all((folder / name).is_file() for name in re.findall(r"Open `(.*?)`", page))
    density = xr.open_zarr(folder / "runs/job/result.zarr", consolidated=False, chunks=None).density
    assert tifffile.imread(folder / "density.tif").shape == density.shape

    monkeypatch.syspath_prepend(ROOT / "workflows")
    from aps_9id import error_of
    from tutorial_scan import SPECIMEN

    assert error_of(folder / "runs/job", SPECIMEN) < 0.1
