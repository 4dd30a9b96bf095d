"""Files that we cannot read, named for what they are. Above all, a CAN log must never pass for a table."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError

_UNPACK = "Unpack it first"
_KNOWN = (  # how it begins, what it is, and what to do
    (rb"Generic File", "an encrypted CANedge log (MFE or MFM)", "Decrypt it with CSS Electronics' mdf2finalized"),
    (
        rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\xa1\xb2\x3c\x4d|\x0a\x0d\x0d\x0a",
        "a packet capture (pcap)",
        "Export its CAN frames as BLF or a candump log, for example with Wireshark or Scapy",
    ),
    (rb"SQLite format 3\0", "an SQLite database", "If python-can wrote it, run: can_logconvert FILE.db OUT.blf"),
    (rb"\x89HDF\r\n", "an HDF5 file", "Export its signals as CSV or Parquet"),
    (rb"#ROSBAG", "a ROS bag", "Export its signals as CSV, or replay its frames into candump -l"),
    (rb"<hCNF", "an AiM log", "Export it as CSV from Race Studio"),
    (rb"MLVLG\0", "a binary MegaLogViewer log", "Save it as MSL or CSV from MegaLogViewer"),
    (rb"\xd0\xcf\x11\xe0", "a file of Office 2003, such as an xls workbook", "Save it as xlsx or CSV"),
    (rb"PK\x03\x04.{26}mimetype", "an OpenDocument file", "Save it as xlsx or CSV"),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    (rb"PK\x03\x04(?!.*(?:\[Content_Types\]\.xml|xl/|docProps/|_rels/))", "a zip archive inside another", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer, and not the file itself", "Fetch it with git lfs pull"),
)
_KNOWN_BY_SUFFIX = {  # they have no signature that we know
    r"kme\d*|kmf": ("a Kvaser Memorator log", "Convert it to ASC, BLF or MF4 with Kvaser's Memorator Config Tool"),
    r"vsb": ("a Vehicle Spy log", "Save it as ASC or BLF from Vehicle Spy"),
    r"rxd": ("a ReXgen log", "Convert it to ASC, BLF or MF4 with ReXdesk"),
    r"clf": ("a Vector logger's file", "Convert it to BLF or MF4 with the Vector Logger Suite"),
    r"dxd|d7d|d7z": ("a Dewesoft recording", "Export it as MDF or CSV from DewesoftX"),
    r"xrk|xrz|drk": ("an AiM log", "Export it as CSV from Race Studio"),
}
_BYTE = rb"(?:0x)?[0-9A-F]{2}"
_PAYLOAD = re.compile(  # three or more bytes apart, or four or more joined
    rb"(?i)(?<![\w.:/-])(?:%s(?:[ ,;\t|]{1,3}%s){2,63}|(?:0x)?(?:[0-9A-F]{2}){4,8})(?![\w.:/-])" % (_BYTE, _BYTE)
)
_SLCAN = re.compile(rb"(?:t[0-7][0-9A-F]{2}|T[01][0-9A-F]{7})[0-8](?:[0-9A-Fa-f]{2})*\s*$")
_MOST_OTHER_NUMBERS = 12  # a row with more is one of readings, even if a payload is among them


def has_signature(head: bytes) -> bool:
    """Such a file may have a log's lines in it, as a tar has, but is none."""
    return any(re.match(signature, head, re.DOTALL) for signature, _, _ in _KNOWN)


def refuse_foreign(path: Path, head: bytes, frames_too: bool = True) -> None:
    """For a file in none of our log formats. Without `frames_too`, text passes however much it looks like frames."""
    for signature, what, advice in _KNOWN:
        if re.match(signature, head, re.DOTALL):
            raise EdgevsError(f"{path} is {what}, which edgevs cannot read. {advice}")
    is_binary = re.search(rb"[\x01-\x08]", head[:2000]) and not head.startswith((b"PK", b"PAR1"))
    for suffix, (what, advice) in _KNOWN_BY_SUFFIX.items():
        if is_binary and re.fullmatch(suffix, path.suffix[1:], re.IGNORECASE):
            raise EdgevsError(f"{path} seems to be {what}, which edgevs cannot read. {advice}")
    if frames_too and not is_binary and (example := unknown_frame(head)):
        raise EdgevsError(
            f"{path} looks like a CAN log in a format that edgevs does not know: {example[:100]!r}. Save it as ASC, "
            "BLF, TRC or a candump log, or as CSV with the header 'time (s),id (hex),data (hex)'. "
            "If it is a table of values, add --shape wide"
        )


def unknown_frame(head: bytes) -> str | None:
    """One of its lines, if most of them look like CAN frames."""
    lines = [line.replace(b'"', b"") for line in head.splitlines()[:400] if len(line) < 600 and re.search(rb"\d", line)]
    for find in (_with_hex_payloads, _with_decimal_payloads, _of_slcan):
        frames = find(lines)
        if len(frames) >= 4 and 2 * len(frames) > len(lines):
            return frames[len(frames) // 2].decode(errors="replace").strip()
    return None


def _of_slcan(lines: list[bytes]) -> list[bytes]:
    return [line for line in lines if _SLCAN.search(line)]


def _with_hex_payloads(lines: list[bytes]) -> list[bytes]:
    """Decimal readings can look like hex bytes, but not with letters among them."""
    frames, payloads = [], []
    for line in lines:
        payload = max(_PAYLOAD.findall(line), key=len, default=b"")
        others = re.findall(rb"-?\d[\w.:]*", line.replace(payload, b" ", 1))
        readings = sum(bool(re.fullmatch(rb"-?\d+\.\d+", word)) for word in others)
        if payload and others and len(others) <= _MOST_OTHER_NUMBERS and readings <= 2:
            frames.append(line)
            payloads.append(payload)
    with_letters = sum(bool(re.search(rb"(?i)[a-f]|0x", payload)) for payload in payloads)
    is_a_label = len(set(payloads)) == 1 and not re.search(rb"\W", payloads[0])  # such as a serial number
    are_ids = all(re.fullmatch(rb"(?:0x)?\w{8}", payload) for payload in payloads)  # beside a decoded reading
    return frames if 10 * with_letters > len(payloads) and not is_a_label and not are_ids else []


def _with_decimal_payloads(lines: list[bytes]) -> list[bytes]:
    """An id that keeps changing among few values, a length of 8, and eight bytes."""
    pattern = re.compile(rb"(?<![\w.])(\w{2,10})(?:[ ,;\t|]+[01])*[ ,;\t|]+8((?:[ ,;\t|]+\d{1,3}){8})\W*$")
    matches = [match for line in lines if (match := pattern.search(line))]
    matches = [match for match in matches if max(map(int, re.findall(rb"\d+", match[2]))) < 256]
    ids = [match[1] for match in matches]
    changes = sum(before != after for before, after in pairwise(ids))
    repeats = sum(count for count in Counter(ids).values() if count > 1)
    return [match.string for match in matches] if 2 * changes > len(ids) and 2 * repeats > len(ids) else []
