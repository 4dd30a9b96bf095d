"""Lists of names, as callers give them."""

from collections.abc import Iterable


def as_names(names: Iterable[str]) -> list[str]:
    """A single string is one name, not its letters."""
    return [names] if isinstance(names, str) else list(names)
