"""The public surface as lines of text. `python -m support.surface`, in tests/, prints it for a release's snapshot."""

import dataclasses
import inspect
import typing

import pandas
import typer

import edgevs
from edgevs.cli import app
from edgevs.model.settings import PRESETS, Settings
from edgevs_runtime.daemon.config import Config

_LAZY = {"DataFrame": pandas.DataFrame}  # imported only for type checkers


def _options(name, command):
    yield name
    for parameter in command.params:
        for option in parameter.opts:
            yield f"{name} {option}{' (required)' * parameter.required}"
    for child, below in getattr(command, "commands", {}).items():
        yield from _options(f"{name} {child}", below)


def _function(name, function, seen):
    yield f"{name}()"
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" * (parameter.kind is parameter.POSITIONAL_OR_KEYWORD)
        is_required = parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD
        yield f"{name}({parameter.name}){position}{' (required)' * is_required}"
    yield from _fields(typing.get_type_hints(function, localns=_LAZY).get("return"), seen)


def _fields(kind, seen):
    """Of the results that functions give, however deep."""
    for argument in typing.get_args(kind):
        yield from _fields(argument, seen)
    if getattr(kind, "__module__", "").startswith("edgevs") and isinstance(kind, type) and kind not in seen:
        seen.add(kind)
        for field, hint in typing.get_type_hints(kind).items():
            if not field.startswith("_"):
                yield f"{kind.__name__}.{field}"
                yield from _fields(hint, seen)


def surface():
    lines, seen = list(_options("edgevs", typer.main.get_command(app))), set()
    for name in edgevs.__all__:
        thing = getattr(edgevs, name)
        lines += _fields(thing, seen) if isinstance(thing, type) else _function(f"edgevs.{name}", thing, seen)
        for member, function in vars(thing).items() if isinstance(thing, type) else ():
            if inspect.isfunction(function) and (member == "__init__" or not member.startswith("_")):
                lines += _function(f"edgevs.{name}.{member}", function, seen)
    lines += [f"edgevs.{name}" for name in edgevs.__all__] + [f"preset {name}" for name in PRESETS]
    lines += [f"setting {field.name}" for field in dataclasses.fields(Settings)]
    return sorted({*lines, *_fields(Config, seen)})


if __name__ == "__main__":
    print("\n".join(surface()))
