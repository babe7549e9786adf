"""What we promise, as text. After a deliberate change, rewrite it: python -m tests.public_interface"""

import dataclasses
import enum
import functools
import inspect
import typing
from pathlib import Path

import typer.main
from pydantic import BaseModel

import cssi_dask
from cssi_dask.cli.main import app

PINNED = Path(__file__).with_suffix(".txt")


def job_keys(annotation=cssi_dask.Job, table=""):
    """(dotted key, its field) for every key under a model. [series.detector] repeats [detector]."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield table + name, field
            if table + name != "series.detector":
                yield from job_keys(field.annotation, f"{table}{name}.")
    else:
        for argument in typing.get_args(annotation):
            yield from job_keys(argument, table)


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    if isinstance(annotation, enum.EnumType):
        return [member.value for member in annotation]
    return [choice for argument in typing.get_args(annotation) for choice in _choices(argument)]


def _listed(choices):
    return f"  [{' | '.join(map(str, choices))}]" if choices else ""


def _job_lines():
    for key, field in job_keys():
        if field.is_required():
            key += " (required)"
        elif field.default not in (None, ()) and not isinstance(field.default, BaseModel):
            key += f" = {field.default!r}"
        yield key + _listed(_choices(field.annotation))


def _signature(function):
    """Without annotations, whose spelling changes with the versions of Python and the libraries."""
    signature = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return signature.replace(parameters=parameters, return_annotation=signature.empty)


def _classes_returned(function):
    returned = function.__annotations__.get("return")
    for kind in (returned, *typing.get_args(returned)):
        kind = function.__globals__.get(kind) if isinstance(kind, str) else kind
        if isinstance(kind, type) and kind.__module__.startswith("cssi_dask."):
            yield kind


def _member_lines(kind):
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if not field.name.startswith("_"):
            yield f"    {field.name}"
    for name, member in sorted(vars(kind).items()):
        if name.startswith(("_", "model_")) and name != "__init__":
            continue
        if isinstance(member, property | functools.cached_property):
            yield f"    {name}"
        elif inspect.isroutine(member) and not (name == "__init__" and dataclasses.is_dataclass(kind)):
            yield f"    {name}{_signature(getattr(kind, name))}"


def _python_lines():
    """The package's names, and the classes that its functions hand out."""
    classes = set()
    for name in sorted(cssi_dask.__all__):
        if isinstance(value := getattr(cssi_dask, name), type):
            classes.add(value)
        else:
            classes.update(_classes_returned(inspect.unwrap(value)))
            yield f"{name}{_signature(value)}"
    for kind in sorted(classes, key=lambda kind: kind.__name__):
        yield f"class {kind.__name__}({kind.__base__.__name__})".removesuffix("(object)")
        yield from _member_lines(kind)


def _command_lines():
    group = typer.main.get_command(app)
    for name, command in [("", group), *sorted(group.commands.items())]:
        yield f"cssi {name}".strip()
        hints = typing.get_type_hints(inspect.unwrap(command.callback))
        for parameter in command.params:
            argument = parameter.param_type_name == "argument"
            line = parameter.name.upper() if argument else " ".join(parameter.opts + parameter.secondary_opts)
            if parameter.required:
                line += " (required)"
            elif isinstance(parameter.default, str | int | float | Path) and parameter.default is not False:
                line += f" = {parameter.default}"
            yield f"    {line}{_listed(_choices(hints.get(parameter.name)))}"


def describe():
    parts = {"Python": _python_lines(), "Commands": _command_lines(), "Job keys": _job_lines()}
    sections = ("\n".join([f"# {title}", *lines]) for title, lines in parts.items())
    return "\n\n".join([f"# {__doc__}", *sections]) + "\n"


if __name__ == "__main__":
    PINNED.write_text(describe(), encoding="utf-8")
