"""A prefix on every name and file of a library, so that those of two bundles link into one program."""

import re
from collections.abc import Mapping

from edgevs_runtime.base.errors import EdgevsError

_LONGEST = 12  # C99 tells external names apart by only their first 31 characters
_NAME = re.compile("edgevs|EDGEVS")
_NAME_IN_PROSE = re.compile(r"edgevs(?=_|\.(?:h|a|a2l)\b|\*|`| vs\b)|EDGEVS(?=_)")  # and not that of the product
_PIECES_OF_C = re.compile(
    r"""(?P<comment>/\*.*?\*/)|\#include\ [^\n]*|(?P<text>"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])')|edgevs|EDGEVS""",
    re.DOTALL,
)


def checked_prefix(prefix: str) -> str:
    """With the underscore that joins it to a name; empty for none."""
    if not prefix:
        return ""
    if not re.fullmatch(rf"[a-z][a-z0-9_]{{0,{_LONGEST - 1}}}", prefix):
        raise EdgevsError(
            f"the prefix {prefix[:40]!r} cannot begin a name in C. Give up to {_LONGEST} small letters, digits and "
            "underscores, with a letter first, as in: --prefix front"
        )
    return f"{prefix.rstrip('_')}_"


def renamed(files: Mapping[str, str], prefix: str) -> dict[str, str]:
    """Sources, build files and Markdown, by their names. C's strings stay as they are, since some are the user's."""
    if not prefix:
        return dict(files)

    def with_prefix(name: re.Match[str]) -> str:
        return (prefix if name[0].islower() else prefix.upper()) + name[0]

    def piece_of_c(piece: re.Match[str]) -> str:
        return piece["text"] or (_NAME_IN_PROSE if piece["comment"] else _NAME).sub(with_prefix, piece[0])

    def content(name: str, text: str) -> str:
        if name.endswith((".c", ".h")):
            return _PIECES_OF_C.sub(piece_of_c, text)
        return (_NAME_IN_PROSE if name.endswith(".md") else _NAME).sub(with_prefix, text)

    return {_NAME.sub(with_prefix, name): content(name, text) for name, text in files.items()}
