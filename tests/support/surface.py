"""The public surface as lines of text. `python -m support.surface`, in tests/, prints it for a release's snapshot."""

import inspect
import re
import typing

import pandas
import typer

import edgevs
from edgevs.cli import app
from edgevs.model.settings import PRESETS, Settings
from edgevs_runtime.daemon.config import Config
from edgevs_runtime.daemon.control.server import Request
from edgevs_runtime.daemon.outputs.metrics import Counts

_LAZY = {"DataFrame": pandas.DataFrame}  # imported only for type checkers
_METHODS_OF_RESULTS = ("as_dict", "to_frame")  # their other methods are private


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


def _named(name, hint):
    """It, and each word that it can be."""
    yield name
    if typing.get_origin(hint) is typing.Literal:
        yield from (f"{name}={word}" for word in typing.get_args(hint))


def _fields(kind, seen):
    """Of the results that functions give, however deep."""
    for argument in typing.get_args(kind):
        yield from _fields(argument, seen)
    if getattr(kind, "__module__", "").startswith("edgevs") and isinstance(kind, type) and kind not in seen:
        seen.add(kind)
        yield from (f"{kind.__name__}.{method}()" for method in _METHODS_OF_RESULTS if hasattr(kind, method))
        for field, hint in typing.get_type_hints(kind).items():
            if not field.startswith("_"):
                yield from _named(f"{kind.__name__}.{field}", hint)
                yield from _fields(hint, seen)


def _class(name, kind, seen):
    yield from _fields(kind, seen)
    if issubclass(kind, tuple):
        yield f"{name} unpacks to {', '.join(kind._fields)}"
    if issubclass(kind, Exception):
        yield from (f"{name} is caught as {base.__name__}" for base in kind.__mro__[1:-2])
    for member, value in vars(kind).items():
        if member.startswith("_") and member not in ("__init__", "__enter__"):
            continue
        if inspect.isfunction(value):
            yield from _function(f"{name}.{member}", value, seen)
        elif isinstance(value, property):
            yield f"{name}.{member}"


def _metrics():
    for family in Counts([]).collect():
        yield f"metric {family.name} is a {family.type}"
        yield from (f"metric {family.name} by {label}" for label in family._labelnames)


def surface():
    lines, seen = list(_options("edgevs", typer.main.get_command(app))), set()
    for name in edgevs.__all__:
        thing = getattr(edgevs, name)
        lines += [f"edgevs.{name}", *(_class if isinstance(thing, type) else _function)(f"edgevs.{name}", thing, seen)]
    for title, kind in (("setting", Settings), ("request", Request)):
        for field, hint in typing.get_type_hints(kind).items():
            lines += _named(f"{title} {field}", hint)
    lines += [f"preset {name}" for name in PRESETS]
    return sorted({*lines, *_fields(Config, seen), *_metrics()})


def _keys(path, value):
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            is_fixed = re.fullmatch("[a-z][a-z0-9_]*", str(key))  # the others name a signal, a message or a file
            yield from _keys(f"{path} / {key if is_fixed else '*'}", inner)
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _keys(path, inner)


def json_keys(release):
    """The path of each key that `--json` prints for a release's files."""
    drives, bundle = [release / "drive.log.gz", release / "next-drive.log.gz"], release / "bundle"
    everything = {"correct": ["MotorTemp"], "same_vehicle": True, "against_bundle": bundle}
    results = {
        "inspect": edgevs.inspect(drives, release / "car.dbc"),
        "explain": edgevs.explain(release / "model"),
        "explain --bundle": edgevs.provenance(bundle),
        "replay": edgevs.replay(drives, bundle, engine="cpu", **everything),
        "replay --stress": edgevs.replay(drives[0], bundle, engine="cpu", sensors=["Pitch"], stress=True),
    }
    return sorted({line for command, result in results.items() for line in _keys(command, result.as_dict())})


if __name__ == "__main__":
    print("\n".join(surface()))
