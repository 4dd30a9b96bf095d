"""What is in an FMU. The rules are from the text of FMI 2.0, since FMPy's validation checks few of them."""

import io
import math
import os
import re
import shutil
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import fmpy
import numpy as np
import pytest
from fmpy import validation
from support import cli, ecu, stateful
from support.fmu import Stepper, cell_table

import edgevs
from edgevs_exporters.fmu import platforms
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.serving.readings import STATUSES

HEADERS = Path(fmpy.__file__).parent / "c-code"


def test_fmpy_validates_it_and_it_has_units(fmu):
    assert validation.validate_fmu(str(fmu)) == []
    variables = {variable.name: variable for variable in fmpy.read_model_description(fmu).modelVariables}
    inputs = {name: variable.unit for name, variable in variables.items() if variable.causality == "input"}
    assert inputs == {"Current": "A", "Voltage": "V", "Ambient": "°C"}
    assert [variables["Temperature" + part].unit for part in ("", ":low", ":high", ":initial")] == ["°C"] * 4
    assert variables["Temperature:status"].description.startswith("0 ok, 1 warming_up, ")


def test_starts_are_finite_and_can_be_set_and_outputs_are_calculated(unpacked):
    text = Path(unpacked, "modelDescription.xml").read_text("utf-8")
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)
    root, outputs, stepper = ElementTree.fromstring(text), [], Stepper(unpacked)
    for index, variable in enumerate(root.find("ModelVariables"), 1):
        start = variable[0].get("start")
        if variable.get("causality") == "output":
            assert variable.get("initial") == "calculated" and start is None
            outputs.append(str(index))
        else:
            assert math.isfinite(float(start))
            assert stepper.slave.getReal([int(variable.get("valueReference"))]) == [float(start)]
            stepper.set({variable.get("name"): float(start)})
    for part in ("Outputs", "InitialUnknowns"):
        assert [unknown.get("index") for unknown in root.find(f"ModelStructure/{part}")] == outputs


def listed_sources(unpacked):
    files = fmpy.read_model_description(unpacked).buildConfigurations[0].sourceFileSets[0].sourceFiles
    return [Path(unpacked, "sources", name) for name in files]


def test_its_sources_build_against_fmpys_headers(unpacked):
    ecu.need("clang")
    expected = Stepper(shutil.copytree(unpacked, f"{unpacked}-as-built")).through(cell_table())
    (binary,) = Path(unpacked).glob("binaries/*/*")
    binary.unlink()
    flags = ["-std=c99", *ecu.STRICT.split(), "-shared", "-fPIC", "-I", HEADERS]
    ecu.run("clang", *flags, *listed_sources(unpacked), "-o", binary, "-lm")
    ecu.assert_alike(Stepper(unpacked).through(cell_table()), expected, within=1e-4)
    assert not list(Path(unpacked).rglob("fmi2*.h"))  # those must be the importer's


def test_the_sources_of_two_fmus_link_into_one_program_under_their_identifiers(fmu, unpacked, tmp_path):
    edgevs.build(fmu.parent / "bundle", target="fmu", out=tmp_path / "edgevs.fmu", sensors=["Gear"])
    sources = listed_sources(unpacked) + listed_sources(fmpy.extract(tmp_path / "edgevs.fmu", tmp_path / "second"))
    # FMPy has taken the prefix out of its copy of the standard's header.
    headers = shutil.copytree(HEADERS, tmp_path / "headers")
    pasting = "#define Paste(a, b) a##b\n#define Both(a, b) Paste(a, b)\n\\1 Both(FMI2_FUNCTION_PREFIX, name)"
    standard, count = re.subn(
        r"(#define fmi2FullName\(name\)) name", pasting, (HEADERS / "fmi2Functions.h").read_text()
    )
    (headers / "fmi2Functions.h").write_text(standard)
    ecu.run("cc", "-shared", "-fPIC", "-I", headers, *sources, "-o", tmp_path / "both.so", "-lm")
    names = set(ecu.run("nm", "-gj", tmp_path / "both.so").stdout.split())
    assert count == 1 and {"sensors_2_cells_fmi2DoStep", "edgevs_fmi2DoStep"} <= names
    assert not [name for name in names if name.startswith("fmi2")]


@pytest.mark.parametrize(
    ("system", "machine", "name"),
    [
        ("linux", "x86_64", "linux64"),
        ("win32", "AMD64", "win64"),
        ("darwin", "x86_64", "darwin64"),
        ("linux", "aarch64", "aarch64-linux"),
        ("darwin", "arm64", "aarch64-darwin"),
        ("win32", "ARM64", "aarch64-windows"),
    ],
)
def test_only_an_x86_binary_has_an_x86_name(monkeypatch, system, machine, name):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        patch.setattr(platforms.platform, "machine", lambda: machine)
        assert platforms.this_platform() == name


def test_on_arm_linux64_needs_a_cross_compiler(fmu, tmp_path, monkeypatch):
    monkeypatch.setattr(platforms.platform, "machine", lambda: "aarch64")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(edgevs.EdgevsError, match="linux64 needs a cross-compiler"):
        edgevs.build(fmu.parent / "bundle", target="fmu", out=tmp_path / "a.fmu", platforms=["linux64"])


def test_any_name_stays_harmless_and_a_bus_bundle_takes_signals(tmp_path):
    ecu.need("cc")
    names = ['<a b="c">&amp;', "tab\there", "tab\nhere", "\x01\ufffe", "Out:low", " "]
    signals = stateful.car_signals() | {name: Signal(name, name) for name in [*names, "Out"]}
    bundle = stateful.write(tmp_path / "bundle", signals, {"Out": [*names, "Pedals.Accelerator"]})
    edgevs.build(bundle, target="fmu", out=tmp_path / "a.fmu")
    assert validation.validate_fmu(str(tmp_path / "a.fmu")) == []
    found = [variable.name for variable in fmpy.read_model_description(tmp_path / "a.fmu").modelVariables]
    assert found[0] == names[0] and len(set(found)) == len(names) + 5


def test_without_a_compiler_an_earlier_fmu_stays(fmu, tmp_path, monkeypatch):
    earlier = shutil.copy(fmu, tmp_path / "a.fmu")
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(edgevs.EdgevsError, match="which CC names, is not there"):
        edgevs.build(fmu.parent / "bundle", target="fmu", out=earlier)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(edgevs.EdgevsError, match=r'pip install "\.\[windows\]", or install mingw-w64'):
        edgevs.build(fmu.parent / "bundle", target="fmu", out=earlier, platforms="win64")
    assert earlier.read_bytes() == fmu.read_bytes() and list(tmp_path.iterdir()) == [earlier]


def test_it_has_a_binary_for_each_platform(fmu, tmp_path):
    ecu.need(platforms._MINGW)
    options = ["--platform", platforms.this_platform(), "--platform", "win64", "--sensors", "Gear"]
    cli("build", "--target", "fmu", "--out", tmp_path / "a.fmu", *options, cwd=fmu.parent)
    with zipfile.ZipFile(tmp_path / "a.fmu") as archive:
        assert archive.read(f"binaries/{platforms.this_platform()}/a.so").startswith(b"\x7fELF")
        dll = archive.extract("binaries/win64/a.dll", tmp_path)
    described = ecu.run("x86_64-w64-mingw32-objdump", "-p", dll).stdout
    assert set(re.findall(r"DLL Name: (\S+)", described)) == {"KERNEL32.dll", "msvcrt.dll"}
    exported = re.findall(r"\] (\w+)$", described.partition("[Ordinal/Name Pointer] Table")[2], re.MULTILINE)
    assert len([name for name in exported if name.startswith("fmi2")]) == 34  # all that co-simulation has


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["mingw-w64", "ziglang"])
def test_the_dll_gives_the_same_readings_under_wine(fmu, unpacked, tmp_path, monkeypatch, compiler):
    ecu.need("wine")
    if compiler == "ziglang":
        pytest.importorskip("ziglang")
        monkeypatch.setattr(platforms, "_MINGW", "no-such-compiler")
    else:
        ecu.need(platforms._MINGW)
    (built,) = edgevs.build(fmu.parent / "bundle", target="fmu", out=tmp_path / "a.fmu", platforms=["win64"])
    folder, (windows,) = fmpy.extract(built.path, tmp_path / "windows"), platforms.find_platforms(["win64"])
    ecu.run(*windows.compiler, "-I", HEADERS, Path(__file__).with_name("master.c"), "-o", tmp_path / "master.exe")

    table, guid = cell_table(300).ffill(), fmpy.read_model_description(folder).guid
    wine = ["env", f"WINEPREFIX={tmp_path / 'wine'}", "WINEDEBUG=-all", "WINEDLLOVERRIDES=mscoree,mshtml=", "wine"]
    rows = table.to_csv(sep=" ", header=False, index=False).encode()
    dll = os.path.relpath(f"{folder}/binaries/win64/a.dll", tmp_path).replace("/", "\\")
    found = np.loadtxt(io.StringIO(ecu.run(*wine, "master.exe", dll, guid, 3, 3, input=rows, cwd=tmp_path).stdout))
    expected = Stepper(unpacked).through(table).iloc[:, 1:]
    numbers = expected.map(lambda cell: STATUSES.index(cell) if isinstance(cell, str) else cell)
    assert not built.checked and found == pytest.approx(numbers.to_numpy(float), abs=1e-5)
