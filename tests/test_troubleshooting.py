"""The troubleshooting page explains every warning and doubt in the source, and quotes none that is gone."""

import ast
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

import cssi_dask
from cssi_dask.cli.main import app
from cssi_dask.troubleshooting import explaining, explanation, explanations, with_link

NODES = [
    node
    for file in Path(cssi_dask.__file__).parent.rglob("*.py")
    for node in ast.walk(ast.parse(file.read_bytes()))
]
PAGE = (Path(__file__).parents[1] / "docs/troubleshooting.md").read_text(encoding="utf-8")
PUBLISHED = """
unexplained-frames unconfirmed rival-picture dependent-seeds fit-unconfirmed loose-incident-angle twin
tight-bounds beamstop weak-reflection not-converged misaligned upside-down blind-heights exit-angles
candlestick coarse-pixels rotation-coverage strong-scattering roughness stray-pixels beam-dropped
changed-during-scan repeated-frames missing-frames doubtful-angles mirrored other-files masks
over-subtracted poni-file reduction-stopped seed-failed damaged-store short-of-room missing-figure
batch-system open-cluster
tilt-ignored coarse-fit
"""


def text_of(node):
    """With "?" for each value that is filled in."""
    if isinstance(node, ast.JoinedStr):
        return "".join(part.value if isinstance(part, ast.Constant) else "?" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def messages():
    """Those that are written out where they are raised."""
    for call in (node for node in NODES if isinstance(node, ast.Call) and node.args):
        name = getattr(call.func, "attr", getattr(call.func, "id", ""))
        if name == "_Point" and len(call.args) > 1:
            yield from filter(None, map(text_of, ast.walk(call.args[1])))
        elif name == "Finding" and "warning" in map(text_of, ast.walk(call.args[0])):
            yield from filter(is_written_out, [text_of(call.args[2])])
        elif name in ("warn", "_warn", "warning") or (
            name == "append" and "warnings" in ast.unparse(call.func)
        ):
            yield from filter(is_written_out, [text_of(call.args[0])])


def is_written_out(text):
    return len(text.split()) > 4


def test_every_warning_and_doubt_has_a_section():
    found = list(messages())
    assert len(found) > 50
    assert [text for text in found if not explaining(text)] == [], "Quote each in docs/troubleshooting.md."


def test_every_quote_is_in_the_source():
    source = "\n".join(map(text_of, NODES))
    parts = [
        part.strip() for each in explanations().values() for quote in each.quotes for part in quote.split("…")
    ]
    assert [part for part in parts if part not in source] == []


def test_names_are_kept_and_each_has_a_cause_and_a_cure():
    assert set(PUBLISHED.split()) <= set(explanations())
    assert [name for name, each in explanations().items() if not (each.cause and each.cure)] == []
    assert PAGE.count("\n### ") == len(explanations())


def test_each_section_has_a_picture_or_else_a_whole_message_that_links_to_it():
    for section in PAGE.split("\n### ")[1:]:
        if "](pictures/" not in section:
            message, name = re.search(r"(?m)^warning: (.*) See: cssi explain (.*)", section).groups()
            assert [each.name for each in explaining(message)] == [name] == [section.split()[0]]


def test_a_message_links_to_each_of_its_sections_and_no_other():
    headline = "Do not trust this result: it does not explain the frames; it may be turned by 180 degrees."
    assert with_link(headline) == f"{headline} See: cssi explain unexplained-frames twin"
    for sound in (
        "This result can be trusted.",
        "The unmeasured hole about the specular rod is too narrow to matter.",
    ):
        assert with_link(sound) == sound


def test_explain_prints_sections_and_suggests_a_name():
    printed = CliRunner().invoke(app, ["explain", "twin", "Blind_Heights"]).output
    assert "turned by 180" in printed
    assert "docs/troubleshooting.md#blind-heights" in printed
    assert len(CliRunner().invoke(app, ["explain"]).output.splitlines()) == len(explanations())
    with pytest.raises(cssi_dask.InputError, match="Did you mean candlestick"):
        explanation("candlestik")
