"""The A2L file, through a2ltool: it parses strictly, and resolves to the right members in a linked program."""

import re
import sys
from pathlib import Path

import pytest
from support import ecu, stateful
from support.fmu import cell_bundle

from edgevs_exporters.ecu.a2l import a2l_text
from edgevs_exporters.ecu.compiling import write_files
from edgevs_exporters.ecu.library import Library
from edgevs_exporters.ecu.selection import Selection
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.signals import Signal

A2LTOOL = Path(sys.executable).with_name("a2ltool")


def through_a2ltool(library, folder, *options):
    ecu.need(str(A2LTOOL))
    (folder / "in.a2l").write_text(a2l_text(library), "ascii")
    done = ecu.run(A2LTOOL, "in.a2l", "--strict", "--check", "-v", *options, "-o", "out.a2l", cwd=folder)
    assert "No problems found" in done.stdout, done.stdout
    return (folder / "out.a2l").read_text("utf-8-sig")


@pytest.mark.parametrize("prefix", ["", "front"])
def test_each_name_resolves_to_its_member(tmp_path, prefix):
    ecu.need("cc")
    library = Library(Selection(Bundle(cell_bundle(tmp_path / "bundle")), prefix=prefix))
    members = {}
    for sensor, constant in library.selection.sensor_constants.items():
        stem = f"sensor.{sensor.removesuffix(' [%]')}"
        members |= {f"{stem}.{x}": f"measured.sensor[{constant}].{x}" for x in ("value", "low", "high", "status")}
        if sensor != "Gear":
            members |= {
                f"{stem}.{x}": f"calibrated.sensor[{constant}].{x}" for x in ("offset", "gain", "lowest", "highest")
            }
    for name, constant in library.selection.input_constants.items():
        members |= {f"input.{name}.{x}": f"measured.input[{constant}].{x}" for x in ("value", "is_faulty")}
    prints = "".join(f'printf("%p\\n", (void *)&edgevs_{member});' for member in members.values())
    program = {"main.c": f'#include <stdio.h>\n#include "edgevs.h"\nint main(void) {{ {prints} }}'}
    write_files(tmp_path, library.files | library.renamed(program))
    ecu.run("cc", "-g", "-no-pie", "main.c", f"{library.prefix}edgevs_a2l.c", "-o", "main", cwd=tmp_path)
    addresses = [int(line, 16) for line in ecu.run(tmp_path / "main").stdout.split()]

    text = through_a2ltool(library, tmp_path, "--elffile", "main", "--update", "--update-mode", "STRICT")
    blocks = re.findall(r"/begin (?:MEASUREMENT|CHARACTERISTIC) (\S+).*?(?:ECU_ADDRESS|VALUE) (0x\w+)", text, re.DOTALL)
    found = {name.removeprefix(f"{library.prefix}edgevs_"): int(address, 16) for name, address in blocks}
    assert found == dict(zip(members, addresses, strict=True))
    for words in ('"degC"', '3 "degraded"', '-1 "Reverse"', library.fingerprint):
        assert words in text


def test_any_name_becomes_an_identifier_of_its_own(tmp_path, caplog):
    caplog.set_level("INFO", "edgevs")
    names = ['"/end MODULE\\', "a b", "a_b", "A_B", "1..2", "温度", "µm\n", "x" * 3000, "x" * 3001, "/* c"]
    signals = {name: Signal(name, name) for name in [*names, "Out"]}
    bundle = stateful.write(tmp_path / "bundle", signals, {"Out": names})
    text = through_a2ltool(Library(Selection(Bundle(bundle))), tmp_path)
    found = re.findall(r"/begin MEASUREMENT edgevs_input\.(\S+)\.value ", text)
    assert len({name.lower() for name in found}) == len(names) and found[1:3] == ["a_b_3", "a_b"]
    assert '"um?"' in text and "had to change" in caplog.text
