"""The quick version of each of the paper's workflows, and the figures that it prints."""

import importlib
import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.layout_engine import ConstrainedLayoutEngine

import cssi_dask

FOLDER = Path(__file__).parents[2] / "workflows/paper"
# One of the paper's figures that the table must quote, and one of the plots.
WORKFLOWS = {
    "direct_inversion": ("(8.5e-10)", "inversion_weights"),
    "complete_volumes": ("(0.29)", "complete_volumes_porous_medium"),
    "reduction": ("(9.2e-6)", "reduction_porous_medium"),
    "rotation_series": ("(0.05)", "rotation_series_porous_medium_fsc"),
    "noise": ("(5.6e-2)", "noise_frames_porous_medium"),
    "uniform_grid": ("stays high", "uniform_grid"),
    "local_minimum": ("29 times", "local_minimum_porous_medium"),
    "bornagain": ("(5.0e-3)", "bornagain"),
}
# The start of a row, a column, and the range of its figure. Those of phasing allow for its round-off.
POROUS = "Porous medium"
FIGURES = {
    "direct_inversion": [
        ("", POROUS, 1e-13, 1e-9),
        ("DWBA", "Iterations", 3, 15),
        ("cylindrical |", "Iterations", 70, 110),
        ("cylindrical, pre-weighted", "Iterations", 20, 40),
    ],
    "complete_volumes": [
        (POROUS, "3: 0.26°", 0.003, 0.04),
        (POROUS, "4: 0.5°", 0.7, 1),
        (POROUS, "5: 0.14°, 0.16°", 0.003, 0.06),
        (POROUS, "Dark layers", 0.3, 1.2),
        (POROUS, "The dark layers in case 5", 0.003, 0.06),
    ],
    "reduction": [(POROUS, angle, 3e-5, 1.5e-4) for angle in ("0.14°", "0.16°", "0.26°")],
    "rotation_series": [
        (POROUS, "0.14° and 0.16°", 0.03, 0.11),
        (POROUS, "0.26°", 0.03, 0.11),
        (POROUS, "Error in the disc", 0.01, 0.06),
        (POROUS, "The truth in the corners", 0.096, 0.098),
    ],
    "noise": [
        (f"{POROUS} | noisy images", "5000", 2.1e-3, 2.6e-3),
        (f"{POROUS} | noisy images", "0.5", 0.21, 0.26),  # Shot noise goes with the root of the dose.
        (f"{POROUS} | filtered images", "5000", 1e-4, 2e-4),
        (f"{POROUS} | filtered images", "0.5", 1e-2, 2e-2),
        (f"{POROUS} | reduced volume", "5000", 3e-4, 6e-4),
        (f"{POROUS} | reduced volume", "0.5", 3e-2, 6e-2),
        (f"{POROUS} | density", "5000", 0.03, 0.12),
        (f"{POROUS} | density", "0.5", 0.4, 1.2),
    ],
    "uniform_grid": [("", "Offset", 0.49, 0.5), ("", "Staggered", 0.003, 0.04), ("", "Uniform", 0.04, 1)],
    "local_minimum": [("", "Intensity residual", 3e-4, 3e-2)],
    "bornagain": [
        ("341 x 341 x 101 voxels", "In l2", 1e-3, 1.4e-3),
        ("closed form", "In l2", 0, 1e-9),
        ("closed form", "At the median pixel", 0, 1e-9),
    ],
}


def column_of(printed, column, row=""):
    """Our figures, without the paper's in brackets, in the rows of any Markdown table that start so."""
    found = []
    for table in re.findall(r"(?m)(?:^\|.*\n)+", printed):
        header, _, *lines = (line.strip("| ") for line in table.splitlines())
        if column in (names := header.split(" | ")):
            cells = (line.split(" | ")[names.index(column)] for line in lines if line.startswith(row))
            found += [float(cell.split()[0]) for cell in cells]
    assert found, (row, column)
    return found


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Shared, since later workflows use the results of earlier ones."""
    return tmp_path_factory.mktemp("paper")


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs a script in this process, which saves importing the libraries each time."""
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)  # Plots cost less without.

    def call(name, output, *options):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(output), *options])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        return capsys.readouterr()

    yield call
    for script in FOLDER.glob("*.py"):  # Their names are too common to leave imported.
        sys.modules.pop(script.stem, None)


@pytest.mark.parametrize("name", WORKFLOWS)
def test_a_workflow_prints_its_figures_beside_the_papers_and_draws(run, output, name):
    quoted, plot = WORKFLOWS[name]
    table = run(name, output).out
    assert quoted in table
    assert "nan" not in table
    for row, column, least, most in FIGURES[name]:
        assert all(least <= value <= most for value in column_of(table, column, row)), (row, column, table)
    if name == "local_minimum":
        assert 5 < max(column_of(table, "Over the best")) < 30
        assert min(column_of(table, "Error")) < 0.3 < 0.7 < max(column_of(table, "Error"))
    assert (output / f"quick/{plot}.png").read_bytes().startswith(b"\x89PNG")


def test_the_small_jobs_of_the_default_recipe_are_valid(run, monkeypatch, tmp_path):
    """They take too long to run here."""

    def checked(job, output, until):
        raise StopIteration(cssi_dask.load_job(job, output))

    monkeypatch.setattr(cssi_dask, "run", checked)
    monkeypatch.setattr(sys, "argv", ["default_recipe", "--quick", "--output", str(tmp_path)])
    with pytest.raises(StopIteration) as stopped:
        importlib.import_module("small_jobs").bornagain_series(importlib.import_module("study").Study(""))
    assert stopped.value.value.substrate.delta == pytest.approx(9.251e-6, rel=1e-3)


def test_a_run_that_was_cut_short_continues(run, tmp_path):
    with pytest.raises(SystemExit) as stopped:
        run("uniform_grid", tmp_path, "--minutes", "0")
    assert stopped.value.code == 3
    (first,) = (tmp_path / "quick/results").iterdir()
    saved = first.read_bytes()
    assert "stays high" in run("uniform_grid", tmp_path).out
    assert first.read_bytes() == saved


def test_everything_goes_on_after_a_miss_and_names_it(run, monkeypatch, tmp_path):
    called = []

    def main(study, name):
        called.append(name)
        study.require(name != "reduction", name)

    for name in WORKFLOWS:
        monkeypatch.setattr(f"{name}.main", lambda study, name=name: main(study, name))
    with pytest.raises(SystemExit, match=r"^Not reproduced: reduction$"):
        run("everything", tmp_path)
    assert called == list(WORKFLOWS)
