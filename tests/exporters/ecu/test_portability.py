"""What an embedded reviewer asks of the C: single precision, other compilers, and MISRA."""

import re
from dataclasses import replace

import pytest
from support import ecu, stateful
from support.random_vehicle import Vehicle, rewrite

from edgevs_exporters.ecu.selection import Selection
from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.signals import Signal

# The advisory rules of MISRA C:2012. All others are mandatory or required.
ADVISORY = """1.2 2.3 2.4 2.5 2.6 2.7 4.2 5.9 8.7 8.9 8.11 8.13 10.5 11.4 11.5 12.1 12.3 12.4 13.3 13.4 15.1 15.4 15.5
    17.5 17.8 18.4 18.5 19.2 20.1 20.5 20.10 21.12"""
# As on a compiler for small processors, whose `double` is a `float`.
SHORT_DOUBLE = ["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"]
# Without /std:c11, `restrict` is no keyword, and its NAN and INFINITY are no constants.
AS_MSVC = """
    #include <math.h>
    #undef NAN
    #undef INFINITY
    extern float no_constant;
    #define NAN no_constant
    #define INFINITY no_constant
    #include <string.h>
    #pragma GCC poison restrict __attribute__ __builtin_expect __asm__
"""


def with_a_formula_and_classes(manifest):
    graph = manifest.graphs[0]
    name, sensor = graph.inputs[0], graph.outputs[0].sensor
    limits = replace(manifest.inputs[name].limits, as_rate=False)
    formula = f"lowpass(sqrt(abs(`{name}`)), 5) + delay(rate(`{name}`), 1) / integral(first(`{name}`) > 0)"
    derived = replace(manifest.inputs[name], signal=Signal("Derived"), limits=limits, formula=formula)
    return replace(
        manifest,
        inputs=manifest.inputs | {"Derived": derived},
        graphs=[replace(graph, inputs=["Derived", *graph.inputs[1:]]), *manifest.graphs[1:]],
        sensors=manifest.sensors | {sensor: replace(manifest.sensors[sensor], classes=Classes([-1, 1], ["R", "D"]))},
    )


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    """The C of a bundle that needs every part of the library, and no double."""
    folder = tmp_path_factory.mktemp("everything")
    rewrite(Vehicle(2, has_rate=False).write_bundle(folder / "bundle"), with_a_formula_and_classes)
    assert not ecu.sources(folder / "bundle", folder / "c").selection.needs_double
    return folder / "c"


@pytest.fixture(scope="module")
def trained(bundle, tmp_path_factory):
    """The file with the graphs of a trained model."""
    folder = tmp_path_factory.mktemp("trained")
    ecu.sources(bundle, folder)
    return folder / "edgevs_graphs.c"


def test_a_cortex_m4f_does_no_arithmetic_in_double(everything, trained, tmp_path):
    ecu.need("arm-none-eabi-gcc")
    sources = [*(file for file in everything.glob("edgevs_*.c") if file.name != trained.name), trained]
    ecu.run("arm-none-eabi-gcc", *ecu.CORTEX_M4F, "-std=c99", "-c", *sources, cwd=tmp_path)
    called = set(ecu.run("arm-none-eabi-nm", "--undefined-only", *tmp_path.glob("*.o")).stdout.split())
    assert {name for name in called if re.fullmatch(r"__aeabi_(c?d\w+|\w+2d)", name)} == {"__aeabi_d2f"}  # put_signal
    assert not called & {"sqrt", "pow", "exp", "log", "ldexp", "fabs", "tanh"}


@pytest.mark.parametrize(
    ("change", "needs_double"),
    [({}, False), ({"as_rate": True}, True), ({"low": 51.0001, "high": 51.0009}, True)],
)
def test_a_double_of_32_bits_is_right_or_refused(tmp_path, change, needs_double):
    ecu.need("gcc")
    bundle = stateful.write(tmp_path / "bundle", {name: Signal(name) for name in "xy"}, {"y": ["x"]})
    entry = Bundle(bundle).manifest.inputs["x"]
    rewrite(bundle, lambda m: replace(m, inputs={"x": replace(entry, limits=replace(entry.limits, **change))}))
    assert Selection(Bundle(bundle)).too_fine_for_float == (["x"] if needs_double else [])
    ecu.sources(bundle, tmp_path)
    (tmp_path / "own.c").write_text(
        '#include "edgevs.h"\nedgevs vs;\nint main(void) { return !edgevs_self_check(&vs); }'
    )
    (tmp_path / "short.h").write_text("#include <math.h>\n#include <stddef.h>\n#define double float\n")
    command = ["gcc", *SHORT_DOUBLE, "-include", "short.h", "-fsingle-precision-constant", "own.c"]
    done = ecu.run(*command, *tmp_path.glob("edgevs_*.c"), "-lm", cwd=tmp_path, status=int(needs_double))
    if needs_double:
        assert "needs a double of 64 bits" in done.stderr
    else:
        ecu.run(tmp_path / "a.out")


def test_it_has_nothing_that_msvc_refuses(everything, trained, tmp_path):
    ecu.need("gcc")
    (tmp_path / "msvc.h").write_text(AS_MSVC)
    options = ["-std=c99", "-pedantic-errors", "-Werror=vla", "-fsyntax-only", "-include", tmp_path / "msvc.h"]
    ecu.run("gcc", *options, *everything.glob("edgevs_*.c"), trained)


def test_cppcheck_finds_nothing_against_misra_but_the_listed_advisory_rules(everything, trained):
    ecu.need("make", "cppcheck")
    ecu.run("make", "-C", everything, "misra")
    deviations = set(re.findall(r"^\| ([\d.]+) \|", (everything / "MISRA.md").read_text(), re.MULTILINE))
    assert deviations and deviations <= set(ADVISORY.split())
    ecu.run("make", "-C", trained.parent, "misra", f"SOURCES={trained.name}")
    (trained.parent / "own.c").write_text("void own(int *x);\nvoid own(int *x) { if (*x > 0) *x = 0; }\n")
    assert "misra-c2012-15.6" in ecu.run("make", "-C", trained.parent, "misra", "SOURCES=own.c", status=2).stdout
