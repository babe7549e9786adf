"""The commands of `cssi`, and how failures become exit statuses."""

import sys
from typing import Annotated

import typer

from cssi_dask import __version__
from cssi_dask.cli import background, check, example, init, plan, replay, report, run, service
from cssi_dask.cli.display import show_logs
from cssi_dask.cli.filter import filter_
from cssi_dask.cli.select import select
from cssi_dask.errors import CssiError, InputError

app = typer.Typer(
    help="Coherent surface scattering imaging: from a rotation series to a 3-D density.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)

_COMMANDS = {
    "Before a run": {
        "example": example.example,
        "plan": plan.plan,
        "init": init.init,
        "check": check.check,
    },
    "Run": {
        "run": run.run,
        "import": run.import_,
        "simulate": run.simulate,
        "reduce": run.reduce,
        "reconstruct": run.reconstruct,
    },
    "In the background": {
        "submit": background.submit,
        "status": background.status,
        "logs": background.logs,
        "cancel": background.cancel,
    },
    "Live": {
        "replay": replay.replay,
        "finish": replay.finish,
    },
    "Shared service": {
        "serve": service.serve,
        "list": service.list_,
        "scheduler": service.scheduler,
        "worker": service.worker,
    },
    "After a run": {
        "select": select,
        "report": report.report,
        "export": report.export,
        "filter": filter_,
    },
}
for _panel, _commands in _COMMANDS.items():
    for _name, _function in _commands.items():  # type: ignore[attr-defined]
        app.command(_name, rich_help_panel=_panel)(_function)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    show_logs()


def main() -> None:
    """Exit with 0 when done, 2 for bad input and 1 for anything else."""
    try:
        app(prog_name="cssi")
    except CssiError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
