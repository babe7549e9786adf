"""The quick version of each of the paper's workflows. Each ends with status 1 if its claims do not hold."""

import runpy
import sys
from pathlib import Path

import pytest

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


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Shared, since later workflows use the results of earlier ones."""
    return tmp_path_factory.mktemp("paper")


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs a script in this process, which saves importing the libraries each time."""
    monkeypatch.syspath_prepend(FOLDER)

    def call(name, output, *options):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(output), *options])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        return capsys.readouterr()

    yield call
    for script in FOLDER.glob("*.py"):  # Their names are too common to leave imported.
        sys.modules.pop(script.stem, None)


@pytest.mark.parametrize("name", WORKFLOWS)
def test_a_workflow_prints_the_papers_figures_and_draws(run, output, name):
    quoted, plot = WORKFLOWS[name]
    table = run(name, output).out
    assert quoted in table
    assert "nan" not in table
    assert (output / f"quick/{plot}.png").read_bytes().startswith(b"\x89PNG")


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
