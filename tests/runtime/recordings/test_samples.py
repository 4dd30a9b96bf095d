"""The public sample files, where they are present."""

import json

import cantools
import pytest
from support import final_values

import edgevs
from edgevs_runtime.bus.databases import load_database
from edgevs_runtime.recordings.drives import open_drives
from edgevs_runtime.recordings.sources import Source


def test_every_case_decodes_to_its_values(shared):
    cases = sorted((shared / "cases").glob("*/expected.json"))
    assert len(cases) >= 31
    for case in cases:
        found, expected = (
            final_values(next(case.parent.glob("drive.*")), case.parent / "bus.dbc"),
            json.loads(case.read_text())["values"],
        )
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-6), case


def test_every_log_has_the_reference_count(shared):
    counted_by_line = {"kona_ev_gvret.csv": 18_602, "nissan_env200.crtd": 20_933}
    for name, reference in json.loads((shared / "formats/reference.json").read_text())["logs"].items():
        survey = Source(shared / "formats" / name).survey
        assert survey.count == (reference.get("frames") or counted_by_line[name.split("/")[-1]]), name
        assert not survey.skipped, name


def test_every_database_loads_and_means_what_cantools_says(shared):
    for name in json.loads((shared / "formats/reference.json").read_text())["databases"]:
        ours = {signal.name: signal.layout for signal in load_database(shared / "formats" / name).signals}
        try:
            theirs = cantools.database.load_file(shared / "formats" / name, strict=False)
        except cantools.database.UnsupportedDatabaseFormatError:
            assert ours, name
            continue
        for message in (m for m in theirs.messages if [other.name for other in theirs.messages].count(m.name) == 1):
            for s in {s.name: s for s in reversed(message.signals)}.values():  # a repeated name is the first's
                if s.name.endswith(("_1c", "_sm")):  # it takes these encodings for two's complement
                    assert f"{message.name}.{s.name}" not in ours
                    continue
                layout = ours[f"{message.name}.{s.name}"]
                assert (layout.bits.start, layout.bits.length, layout.scale, layout.offset) == (
                    s.start,
                    s.length,
                    s.scale,
                    s.offset,
                )
                assert set(layout.pages[-1].values if layout.pages else ()) == set(s.multiplexer_ids or ()), (
                    name,
                    s.name,
                )


def test_a_loggers_splits_are_joined_and_separate_drives_are_not(shared):
    assert [len(drive.sources) for drive in open_drives(shared / "drives/obd2_car/train", [])] == [6]
    assert len(open_drives(shared / "drives/fsae_ev/test", [])) == 6


@pytest.mark.parametrize(
    ("table", "sensor"),
    [
        ("weather.csv.gz", "T (degC)"),
        ("los_speed.csv.gz", "717819"),
        ("ETTh1.csv.gz", "OT"),
        ("SRU_data.txt.gz", "column6"),
        ("Debutanizer_data.txt", "column8"),
    ],
)
def test_every_table_trains(shared, tmp_path, table, sensor):
    found = edgevs.train(
        shared / "tables" / table, sensors=[sensor], out=tmp_path / "m", steps=20, max_inputs=3, missing=[-9999]
    )
    assert found.sensors[sensor].validation.ticks > 300
