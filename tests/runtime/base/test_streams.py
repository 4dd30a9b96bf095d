import bz2
import gzip
import lzma
import random
import struct
import sys
import zipfile

import heatshrink2
import pytest

from edgevs_runtime.base import streams
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage, fingerprint, members, on_disk, read_chunks, seekable

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

TEXT = random.Random(0).randbytes(150_000).hex("\n", 20).encode()
COMPRESSORS = {
    "gzip": gzip.compress,
    "bz2": lambda content: bz2.compress(content, 1),
    "xz": lambda content: lzma.compress(content, preset=0),
    "zstd": zstd.compress,
}


def unpacked(path):
    damage = Damage()
    return b"".join(read_chunks(path, damage)), damage.remarks


def zipped(path, files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("name", COMPRESSORS)
def test_streams_in_a_row_unpack_whole_and_keep_the_fingerprint(tmp_path, name):
    (tmp_path / "plain").write_bytes(TEXT)
    (tmp_path / "a").write_bytes(COMPRESSORS[name](TEXT[:999]) + COMPRESSORS[name](TEXT[999:]) + bytes(512))
    assert unpacked(tmp_path / "a") == (TEXT, [])
    assert fingerprint(tmp_path / "a") == fingerprint(tmp_path / "plain")


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_cut_stream_gives_its_first_part_and_says_so(tmp_path, name):
    whole = COMPRESSORS[name](TEXT)
    (tmp_path / "a").write_bytes(whole[: len(whole) * 9 // 10])
    content, (remark,) = unpacked(tmp_path / "a")
    assert len(content) > len(TEXT) / 2 and TEXT.startswith(content)
    assert f"{name} stream is cut off" in remark


@pytest.mark.parametrize("window_bits", [8, 10])
def test_a_compressed_canedge_file_unpacks(tmp_path, window_bits):
    header = b"Generic File\0\0\x22\x01" + struct.pack(">III", 0, 4, 1 << window_bits)
    (tmp_path / "a.MFC").write_bytes(header + heatshrink2.compress(TEXT, window_sz2=window_bits, lookahead_sz2=4))
    assert unpacked(tmp_path / "a.MFC") == (TEXT, [])


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_of_one_file_is_that_file(tmp_path, method):
    path = zipped(tmp_path / "a.zip", {"day/": b"", "day/a.log": TEXT, "__MACOSX/day/._a.log": b"x"}, method)
    assert members(path) == [path]
    assert unpacked(path) == (TEXT, [])


def test_a_zip_of_several_files_is_a_folder_that_nothing_leaves(tmp_path):
    path = zipped(tmp_path / "a.zip", {"day\\a.log": b"a", "../../b.log.gz": gzip.compress(b"b"), "/b.log.gz": b"c"})
    assert members(path) == [path / "day/a.log", path / "b.log.gz", path / "b.log.gz (2)"]
    assert [unpacked(member)[0] for member in members(path)] == [b"a", b"b", b"c"]
    assert on_disk(path / "day/a.log") == path
    with seekable(path / "b.log.gz", Damage()) as copy:
        assert copy.read_bytes() == b"b"
    assert not copy.exists() and list(tmp_path.iterdir()) == [path]
    with pytest.raises(EdgevsError, match=r"Name one, as .*a\.zip/day/a\.log"):
        unpacked(path)


def test_a_changed_byte_in_a_zip_is_reported(tmp_path):
    path = zipped(tmp_path / "a.zip", {"a.log": TEXT}, zipfile.ZIP_STORED)
    path.write_bytes(path.read_bytes().replace(TEXT[:20], b"0" * 20))
    assert "fails its checksum" in unpacked(path)[1][0]


def test_a_workbook_is_not_unpacked(tmp_path):
    path = zipped(tmp_path / "a.xlsx", {"[Content_Types].xml": b"", "xl/workbook.xml": b""})
    assert members(path) == [path] and unpacked(path)[0] == path.read_bytes()


@pytest.mark.parametrize("name", [*COMPRESSORS, "zip", "gzip in zip"])
def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch, name):
    monkeypatch.setattr(streams, "ALWAYS_UNPACKED", 1_000_000)
    path, zeros = tmp_path / "a", bytes(3_000_000)
    if name in COMPRESSORS:
        path.write_bytes(COMPRESSORS[name](zeros))
    else:
        zipped(path, {"a": zeros if name == "zip" else gzip.compress(zeros)})
    with pytest.raises(EdgevsError, match="more than its limit of 1 MB"):
        unpacked(path)


def test_many_small_members_share_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "ALWAYS_UNPACKED", 1_000_000)
    with pytest.raises(EdgevsError, match="more than its limit"):
        members(zipped(tmp_path / "a.zip", {f"{number}.log": bytes(500_000) for number in range(8)}))
