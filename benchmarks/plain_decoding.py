"""Decoding with cantools alone, for the truth and for the peers."""

import re
from pathlib import Path

import cantools


def cantools_messages(dbc: Path) -> dict:
    """By id. Value tables are dropped, since cantools refuses orphaned ones."""
    text = re.sub(r"(?m)^VAL_ .*$", "", dbc.read_text("cp1252", errors="replace"))
    return {message.frame_id: message for message in cantools.database.load_string(text, "dbc", strict=False).messages}
