"""The exceptions that edgevs raises on purpose. Each message is one line: where, what, and what to do."""

import importlib
from types import ModuleType


class EdgevsError(Exception):
    """Bad input or usage. The CLI exits with 2."""


class CheckFailed(EdgevsError):
    """A check ran and did not pass. The CLI exits with 1."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra, purpose) from error


def missing_extra(module: str, extra: str, purpose: str) -> EdgevsError:
    return EdgevsError(
        f"{purpose} needs the {extra} extra ({module} is missing). In the edgevs source folder, run: "
        f'pip install ".[{extra}]"'
    )


def first_line(error: BaseException) -> str:
    """A library's exception, short enough to quote."""
    lines = str(error).strip().splitlines()
    return lines[0][:240] if lines else type(error).__name__


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: list[str], most: int = 4) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
