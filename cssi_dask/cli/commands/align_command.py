"""`cssi align`: measure the geometry from the landmarks in the raw frames."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from cssi_dask.cli.commands.run_commands import JobFile
from cssi_dask.troubleshooting import with_link

_ROWS = {
    "incident_angle_deg": ("incident angle, deg", ".4f"),
    "center_row_px": ("centre's row", ".2f"),
    "center_column_px": ("centre's column", ".2f"),
    "roll_deg": ("roll, deg", ".2f"),
    "wobble_deg": ("wobble, deg", ".4f"),
}


def align(
    job: JobFile,
    figure: Annotated[Path | None, typer.Option(help="Draw the landmarks here (.png, .svg or .pdf).")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the measurement as JSON.")] = False,
) -> None:
    """Measure the centre, the incident angle and the roll from the raw frames. One frame is enough."""
    from cssi_dask.api.align import align as measure

    aligned = measure(job)
    found = aligned.as_dict()
    if as_json:
        typer.echo(json.dumps(found, indent=2))
    else:
        typer.echo("\n\n".join(_described(number, each) for number, each in enumerate(found["series"])))
        if keys := aligned.corrected_keys():
            typer.echo(f"\nTo use these values, put them in {job}, which was not changed:\n\n{keys}\n")
    for number, series in enumerate(found["series"]):
        for warning in series["warnings"]:
            which = f"Series {number}: " * (len(found["series"]) > 1)
            typer.echo(f"warning: {which}{with_link(warning)}", err=True)
    if figure:
        from cssi_dask.report.plots import drawing

        drawing.save(aligned.plot_landmarks(), figure)
        typer.echo(f"The landmarks are drawn in {figure}.", err=True)
    elif not as_json:
        typer.echo("To see the landmarks on the frame, add --figure align.png.")


def _described(number: int, series: dict[str, Any]) -> str:
    from cssi_dask.experiment.alignment_findings import WORDS

    source = "one frame" if series["frames"] == 1 else f"the mean of {series['frames']} frames"
    lines = [f"Series {number}, from {source}", f"  {'':20}{'stated':>10}  {'measured':>10}"]
    for key, (label, form) in _ROWS.items():
        value, error = series[key], series["uncertainty"][key]
        told = "the frames cannot tell" if value is None else f"{value:z10{form}} +- {error:{form}}"
        lines.append(f"  {label:20}{series['stated'][key]:10{form}}  {told}")
    lines.append("")
    for name, each in series["landmarks"].items():
        row, column = each["position_px"]
        place = "at" if name in ("direct_beam", "specular_spot") else "through"
        lines.append(
            f"  Found the {WORDS[name]} {place} [{row:z.1f}, {column:z.1f}], "
            f"{each['offset_px']:.1f} +- {max(each['uncertainty_px'], 0.1):.1f} pixels from its stated place."
        )
    return "\n".join(lines + [f"  {text}" for text in (*series["absent"].values(), *series["notes"])])
