import gzip
import io
import random
import tarfile

import pytest
from support.text_logs import STYLES, printed, some_frames

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.recordings import logs


def check(path):
    log_format, head = logs.recognise(path)
    assert log_format is None
    logs.refuse_foreign(path, head)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{s:.3f} {id:X} {n} {spaced}"),
        ("", "{millis},{id},{joined}"),
        ("", "{date:%F-%X}.{ms:03},2,{id},36,255,{n},{zeroed}"),
        ("Zeit;Kennung;Anzahl;Inhalt", "{s:.3f};{id:X};{n};{spaced}"),
        ("", "Timestamp: {unix:.6f}    ID: {padded}    S Rx    DL: {n}    {spaced}    Channel: can0"),
        ("", '{{"t": {s}, "id": {id}, "data": "{joined}"}}'),
        ("", "{millis},{id},8,{decimal_cells}"),
        ("", "t1AB{n}{joined}"),
    ],
)
def test_frames_in_an_unknown_format_are_not_taken_for_a_table(tmp_path, header, line):
    (tmp_path / "a").write_text(printed(some_frames(60), header, line))
    with pytest.raises(EdgevsError, match="looks like a CAN log in a format that edgevs does not know"):
        check(tmp_path / "a")
    logs.refuse_foreign(tmp_path / "a", logs.recognise(tmp_path / "a")[1], frames_too=False)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("a,b,c,d,e,f,g,h,i", lambda chance, n: ",".join(str(chance.randrange(10, 100)) for _ in range(9))),
        ("time,id,data", lambda chance, n: f"{n / 10},{n % 3},{chance.randrange(1000, 9999)}"),
        ("time,id,d1,d2,d3", lambda chance, n: f"{n},7,{chance.randrange(99)},{chance.randrange(99)},1"),
        ("time,serial,speed", lambda chance, n: f"{n},00A1B2C3D4E5F607,{chance.random():.2f}"),
        ("time,status,a,b,c", lambda chance, n: f"{n / 10},{chance.randbytes(4).hex()},1.5,2.5,{chance.random():.2f}"),
        ("time,CAN ID,signal,value", lambda chance, n: f"{n / 10},18FEF{n % 3}00,Speed{n % 3},{chance.random():.2f}"),
        ("time,speed", lambda chance, n: f"2024-03-04 10:11:{n:02},{chance.randrange(10**8)}"),
        ("Motor 2#\ntime,speed", lambda chance, n: f"{n},{chance.random()}"),
        ("", lambda chance, n: f"{n},12,true,{chance.random():.1f},3,4"),
    ],
)
def test_tables_that_resemble_frames_pass(tmp_path, header, row):
    chance = random.Random(0)
    (tmp_path / "a").write_text("\n".join([*header.splitlines(), *(row(chance, n) for n in range(50))]))
    check(tmp_path / "a")


def test_no_public_table_is_taken_for_frames(shared):
    paths = [*shared.glob("tables/*.gz"), *shared.glob("runs/*/test/*"), *shared.glob("field-cases/table-*/drive.*")]
    assert len(paths) > 20
    for path in paths:
        check(path)


def tar_of_a_log():
    content, packed = printed(some_frames(20), *STYLES["candump"][1:]).encode(), io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        member = tarfile.TarInfo("a.log")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("a", b"Generic File\0\0\x11\x01" + bytes(99), "encrypted CANedge log.*mdf2finalized"),
        ("a", b"\xd4\xc3\xb2\xa1" + bytes(99), "packet capture"),
        ("a", b"#ROSBAG V2.0", "ROS bag.*CSV"),
        ("a", gzip.compress(tar_of_a_log()), "tar archive.*Unpack"),
        ("a.KME50", bytes(range(1, 99)), "Kvaser Memorator log.*Convert"),
    ],
    ids=["MFE", "pcap", "ROS", "tar", "KME"],
)
def test_what_we_cannot_read_is_named_with_the_way_to_convert_it(tmp_path, name, content, complaint):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(EdgevsError, match=complaint):
        check(tmp_path / name)
