"""`build --target c`, as its users meet it."""

import re
import shutil
from dataclasses import replace

import pytest
from support import ROOT, TORQUE, cli, ecu, stateful
from support.random_vehicle import rewrite

import edgevs
from edgevs_exporters.ecu import footprint, library
from edgevs_runtime.bus.signals import Bits, Layout, Signal

AWKWARD_NAMES = [
    '*/ #error "x" /*',
    "a\\",
    "a??/",
    "Öl °C",
    "温度",
    "速度",
    "%s%n\n#include <x>",
    '=1+1,"',
    "<b>`|`</b>",
    "\u202eright to left",
    "long" * 2000,
    "long" * 2000 + "er",
]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return stateful.car_bundle(tmp_path_factory.mktemp("small") / "bundle")


@pytest.fixture(scope="module")
def built(small):
    """The folder, as the command writes it, and then made."""
    ecu.need("make", "cc")
    done = cli("build", "--bundle", small, "--target", "c", "--out", small.parent / "c")
    assert "passed" in done.stdout
    ecu.run("make", "-C", small.parent / "c")
    return small.parent / "c"


@pytest.fixture
def no_emulator(monkeypatch):
    monkeypatch.setattr(footprint, "TOOLS", ("no such tool",))


@pytest.fixture
def no_tools(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path / "nowhere"))
    monkeypatch.delenv("CC", raising=False)


def test_from_a_bundle_to_readings(built, small, car, tmp_path):
    log = shutil.copy(car / "new.log", tmp_path / "new.log")
    assert "ok" in ecu.statuses_in(ecu.agrees_with_replay(built / "replay", small, log))
    readme = (built / "README.md").read_text()
    assert all(re.search(rf"\| {figure} \| [\d.]+ kB", readme) for figure in ("Flash", "RAM", "Stack"))
    assert "`EDGEVS_SENSOR_SHAFT_TORQUE` | `Shaft.Torque`" in readme
    assert "edgevs_sensor.Shaft.Torque.gain" in (built / "edgevs.a2l").read_text()


def test_the_library_has_no_variables_but_those_of_the_a2l_and_calls_only_maths(built):
    ecu.need("nm")
    objects = [file for file in built.glob("objects/*.o") if file.stem != "edgevs_a2l"]
    symbols = [line.split()[-2:] for line in ecu.run("nm", *objects).stdout.splitlines() if " " in line]
    assert {kind for kind, _ in symbols} <= set("TtRrU")
    called = {name for kind, name in symbols if kind == "U" and not name.startswith(("edgevs_", "_"))}
    assert called <= {"memcpy", "memmove", "memset", "ldexp", "fabs", "fabsf", "expf", "logf", "sqrtf", "tanhf"}


def test_the_header_serves_a_program_with_signals_and_two_instances(built, tmp_path):
    ecu.need("cmake")
    (tmp_path / "CMakeLists.txt").write_text(
        f'cmake_minimum_required(VERSION 3.13)\nproject(own C)\nadd_subdirectory("{built}" edgevs)\n'
        "add_executable(own own.c)\ntarget_link_libraries(own PRIVATE edgevs)\n"
    )
    (tmp_path / "own.c").write_text("""
        #include <stdio.h>
        #include "edgevs.h"
        static edgevs instances[2];
        int main(void) {
            edgevs_readings readings;
            edgevs_init(&instances[0]);
            edgevs_init(&instances[1]);
            for (int tick = -60; tick < 20; tick++) for (edgevs *vs = instances; vs < instances + 2; vs++) {
                while (edgevs_advance(vs, tick * EDGEVS_PERIOD_US, &readings)) {
                    if (tick == 19) printf("%d %d\\n", (int)readings.sensor[EDGEVS_SENSOR_SHAFT_TORQUE].status,
                                           edgevs_input_is_faulty(vs, EDGEVS_INPUT_INVERTER_MOTORSPEED));
                }
                edgevs_put_signal(vs, EDGEVS_INPUT_CHASSIS_ACCELERATION, 0.5);
                edgevs_put_signal(vs, EDGEVS_INPUT_INVERTER_MOTORSPEED, 3000);
                edgevs_put_signal(vs, EDGEVS_INPUT_PEDALS_ACCELERATOR, 40);
                if (tick == 18 && vs != instances) edgevs_drop_signal(vs, EDGEVS_INPUT_INVERTER_MOTORSPEED);
            }
            return 0;
        }""")
    ecu.run("cmake", "-S", tmp_path, "-B", tmp_path / "build")
    ecu.run("cmake", "--build", tmp_path / "build")
    assert ecu.run(tmp_path / "build/own").stdout == "0 0\n3 1\n"  # ok, and degraded


def test_the_examples_of_the_docs_compile(built, tmp_path):
    examples = "".join(re.findall(r"```c\n(.*?)```", (ROOT / "docs/targets.md").read_text("utf-8"), re.DOTALL))
    reports = "void report_a_fault(void), report_a_cold_start(void), use(float, float, float);"
    eeprom = "#include <stddef.h>\nvoid write_to_eeprom(void *, size_t), read_from_eeprom(void *, size_t);"
    (tmp_path / "example.c").write_text(f"{reports}\n{eeprom}\n{examples}")
    ecu.run("cc", "-std=c99", *ecu.STRICT.split(), "-I", built, "-c", "example.c", cwd=tmp_path)


def test_replay_finds_its_bus_or_is_told_it(built, car):
    log = (car / "new.log").read_bytes()
    expected = ecu.run(built / "replay", input=log).stdout
    renamed = log.replace(b" can0 ", b" vcan7 ")
    assert ecu.run(built / "replay", input=renamed).stdout == expected
    twice = b"".join(line + line.replace(b"vcan7", b"vcan8") for line in renamed.splitlines(True))
    assert "Type --bus can0=vcan7" in ecu.run(built / "replay", input=twice, status=2).stderr
    assert ecu.run(built / "replay", "--bus", "can0=vcan8", input=twice).stdout == expected


def test_replay_counts_damaged_lines_and_reads_windows_text(built, car):
    lines = (car / "new.log").read_bytes().splitlines()[:2000]
    expected = ecu.run(built / "replay", input=b"\n".join(lines)).stdout
    lines[10:10] = [b"(1.0) can0 12#00", b"x" * 10_000, lines[10] + b"\0", b"(" + b"9" * 30 + b".0) can0 123#", b""]
    done = ecu.run(built / "replay", input=b"\xef\xbb\xbf" + b"\r\n".join(lines))
    assert done.stdout == expected and "skipped: 4, first line 11" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "log", "cause"),
    [
        ([], b"", "stdin is empty"),
        ([], b"\x1f\x8b\x08\0\0", "Unpack the log"),
        ([], b"(1.0) can0 7FF#00\n(2.0) can0 7FF#00\n", "none of the inputs"),
        (["drive.log"], b"", "goes to stdin"),
        (["--bus", "body=can1"], b"", "names no bus of the bundle"),
    ],
)
def test_replay_refuses_in_one_line(built, arguments, log, cause):
    error = ecu.run(built / "replay", *arguments, input=log, status=2).stderr
    assert cause in error and error.count("\n") == 1


def test_the_self_check_runs_on_an_emulated_cortex_m4f_and_the_reckoning_is_near(bundle, tmp_path):
    ecu.need(*footprint.TOOLS)
    whole = ecu.sources(bundle, tmp_path)
    found, reckoned = footprint.measured(whole, tmp_path), footprint.reckoned(whole)
    assert found.flash < 256_000 and found.ram + found.stack < 64_000
    assert found.instructions > whole.graphs.weight_bytes / 8  # nearly every weight is multiplied at least once
    assert reckoned.flash == pytest.approx(found.flash, rel=0.2) and reckoned.ram == pytest.approx(found.ram, rel=0.05)
    assert found.stack <= reckoned.stack


@pytest.mark.parametrize("has_emulator", [False, True])
def test_c_that_differs_from_python_fails_the_build(small, tmp_path, monkeypatch, has_emulator):
    ecu.need(*footprint.TOOLS if has_emulator else ["cc"])
    monkeypatch.setattr(footprint, "TOOLS", footprint.TOOLS if has_emulator else ("no such tool",))
    header, mistake = library.rules_header, "#undef EDGEVS_NOVEL_ABOVE\n#define EDGEVS_NOVEL_ABOVE 0.0f\n"
    monkeypatch.setattr(library, "rules_header", lambda selection: header(selection) + mistake)
    with pytest.raises(edgevs.CheckFailed, match="fails its self-check"):
        edgevs.build(small, target="c", out=tmp_path / "c")
    assert not list(tmp_path.iterdir())


def test_any_name_stays_harmless(tmp_path, no_emulator):
    inputs = [f"{name} in" for name in AWKWARD_NAMES]
    signals = {name: Signal(name, name) for name in AWKWARD_NAMES}
    for number, name in enumerate(inputs):
        signals[name] = Signal(name, name, layout=Layout(number, Bits(0, 8), "signed", 0.01, bus="*/ \\"))
    bundle = stateful.write(tmp_path / "bundle", signals, {tuple(AWKWARD_NAMES): inputs})
    (tmp_path / "drive.log").write_text("".join(f"({n / 50:.2f}) can0 00{n % 12:X}#{n % 99:02X}\n" for n in range(200)))
    edgevs.build(bundle, target="c", out=tmp_path / "c")
    ecu.agrees_with_replay(ecu.make(tmp_path / "c", flags=ecu.STRICT), bundle, tmp_path / "drive.log")
    assert all(file.read_bytes().isascii() for file in (tmp_path / "c").glob("*.[ch]"))
    assert "<b>" not in re.sub(r"`[^`]*`", "", (tmp_path / "c/README.md").read_text("utf-8"))


def test_without_a_compiler_the_sources_are_written_unchecked(small, tmp_path, no_tools, caplog):
    (result,) = edgevs.build(small, target="c", out=tmp_path / "c", sensors=["Torque"])
    assert (result.sensors, result.checked, result.instructions) == ([TORQUE], False, None)
    assert "there is no C compiler" in caplog.text and "reckoned" in (tmp_path / "c/README.md").read_text()
    assert "EDGEVS_INPUT_BATTERY_VOLTAGE" not in (tmp_path / "c/edgevs_bundle.h").read_text()


def test_a_new_build_replaces_only_its_own_folder(built, small, tmp_path, no_tools):
    folder = shutil.copytree(built, tmp_path / "c")
    edgevs.build(small, target="c", out=folder)
    assert not (folder / "replay").exists()
    assert (folder / "edgevs_bundle.h").read_text() == (built / "edgevs_bundle.h").read_text()
    (folder / "main.c").write_text("mine")
    with pytest.raises(edgevs.EdgevsError, match=r"holds 'main\.c'"):
        edgevs.build(small, target="c", out=folder)
    assert (folder / "main.c").read_text() == "mine"


def test_int8_graphs_are_refused(tmp_path):
    bundle = stateful.car_bundle(tmp_path / "bundle")
    rewrite(bundle, lambda manifest: replace(manifest, graphs=[replace(g, weights="int8") for g in manifest.graphs]))
    with pytest.raises(edgevs.EdgevsError, match="Export it again without --int8"):
        edgevs.build(bundle, target="c", out=tmp_path / "c")
