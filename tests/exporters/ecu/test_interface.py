"""edgevs.h, as a program on a control unit uses it."""

import gzip
import re
import struct
import zlib
from dataclasses import replace
from pathlib import Path

import pytest
from support import ROOT, TEMPERATURE, ecu, stateful
from support.random_vehicle import rewrite

from edgevs import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Correction

INPUTS = {TEMPERATURE: ["Inverter.MotorSpeed", "Cooling.CoolantTemp"]}
BOUNDS = (20.0, 100.0)
PRELUDE = """
    #undef NDEBUG
    #include <assert.h>
    #include <math.h>
    #include <stdio.h>
    #include <string.h>
    #include "edgevs.h"
    static edgevs vs, other;
    static edgevs_readings readings;
    static void put(edgevs *to, int tick) {
        edgevs_put_float(to, EDGEVS_INPUT_INVERTER_MOTORSPEED, 3000.0f + 20.0f * (float)tick);
        edgevs_put_signal(to, EDGEVS_INPUT_COOLING_COOLANTTEMP, 40.0 + tick % 3);
    }
    static edgevs_reading after(edgevs *to, int ticks) {
        for (int tick = 0; tick < ticks; tick++) {
            put(to, tick);
            edgevs_step(to, &readings);
        }
        return readings.sensor[0];
    }
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interface")
    bundle = stateful.car_bundle(folder / "bundle", INPUTS, correction=Correction(0, 5, 400))
    rewrite(bundle, lambda m: replace(m, sensors={TEMPERATURE: replace(m.sensors[TEMPERATURE], bounds=BOUNDS)}))
    ecu.sources(bundle, folder / "c")
    ecu.need("make", "gcc")
    ecu.run("make", "-C", folder / "c", "library", "CC=gcc", f"CFLAGS=-O1 {ecu.STRICT} -fdata-sections")
    return folder / "c"


def built(library, folder, body):
    (folder / "own.c").write_text(f"{PRELUDE}\nint main(void) {{ {body} return 0; }}\n")
    ecu.run("gcc", "-I", library, "own.c", library / "libedgevs.a", "-lm", "-Wl,--gc-sections", "-o", "own", cwd=folder)
    return folder / "own"


def test_a_fixed_step_gives_the_readings_of_a_clock(library, tmp_path):
    body = """
        edgevs_readings timed;
        edgevs_init(&vs);
        edgevs_init(&other);
        assert(!edgevs_advance(&other, 0, &timed));
        for (int tick = 0; tick < 300; tick++) {
            if (tick < 100 || tick > 250) {
                put(&vs, tick);
                put(&other, tick);
            }
            edgevs_step(&vs, &readings);
            assert(edgevs_advance(&other, (tick + 1) * EDGEVS_PERIOD_US, &timed));
            assert(memcmp(&readings, &timed, sizeof timed) == 0);
            printf("%d", (int)readings.sensor[0].status);
        }
        assert(!edgevs_finish(&vs, &readings));
    """
    assert re.fullmatch("1+0+3+4+1+0+", ecu.run(built(library, tmp_path, body)).stdout)


def test_a_block_that_is_damaged_or_foreign_starts_cold_and_says_so(library, tmp_path):
    body = """
        static uint8_t block[1000];
        long long off_us;
        assert(scanf("%lld;", &off_us) == 1);
        size_t length = fread(block + 1, 1, sizeof block - 1, stdin);
        int restored = edgevs_restore(&vs, block + 1, length, off_us);
        printf("%d %d", restored, (int)after(&vs, 10).status);
        after(&vs, 100);
        assert(edgevs_save(&vs, block, EDGEVS_SAVE_BYTES - 1) == 0);
        fwrite(block + 1, 1, edgevs_save(&vs, block + 1, sizeof block - 1), fopen("block", "wb"));
    """
    program = built(library, tmp_path, body)

    def started(block, off_us=1_000_000):
        return ecu.run(program, input=b"%d;" % off_us + block, cwd=tmp_path).stdout

    def resealed(block):
        return struct.pack("I", zlib.crc32(block[4:])) + block[4:]

    def flipped(block, byte):
        return block[:byte] + bytes([block[byte] ^ 4]) + block[byte + 1 :]

    damaged, other_version, other_bundle, unknown_time = "1 1", "2 1", "3 1", "4 1"  # and each is warming up
    assert started(b"") == damaged
    block = (tmp_path / "block").read_bytes()
    assert len(block) < 150
    assert started(block) == started(block + b"\xff" * 50) == started(resealed(block)) == "0 0"
    assert started(block, 3_600_000_000) == "0 1"  # nothing was learnt of parking
    assert {started(flipped(block, byte)) for byte in range(0, len(block), 3)} == {damaged}
    assert started(block[:-1]) == started(bytes(len(block))) == started(b"\xff" * len(block)) == damaged
    assert started(resealed(flipped(block, 8))) == other_version
    assert started(resealed(flipped(block, 12))) == other_bundle
    assert started(block, -1) == started(block, 2**63 - 1) == unknown_time


def test_a_tool_calibrates_the_readings_and_measures_them(library, tmp_path):
    body = """
        volatile edgevs_sensor_calibration *own = &edgevs_calibrated.sensor[0];
        edgevs_init(&vs);
        edgevs_init(&other);
        edgevs_attach(&vs, &edgevs_calibrated, &edgevs_measured);
        edgevs_reading plain = after(&other, 50), found = after(&vs, 50);
        assert(memcmp(&plain, &found, sizeof found) == 0 && own->lowest == 20 && own->highest == 100);

        own->gain = -0.5f;
        own->offset = 90;
        plain = after(&other, 1), found = after(&vs, 1);
        assert(found.value == 90 - plain.value / 2 && found.low == 90 - plain.high / 2 && found.low < found.high);
        assert(edgevs_measured.sensor[0].value == found.value && edgevs_measured.sensor[0].high == found.high);
        assert(edgevs_measured.input[EDGEVS_INPUT_INVERTER_MOTORSPEED].value == 3000);

        assert(edgevs_correct(&vs, EDGEVS_SENSOR_WINDING_MOTORTEMP, 55));
        assert(fabsf(after(&vs, 1).value - 55) < 0.1f);
        own->highest = 50;
        found = after(&vs, 1);
        assert(found.value == 50 && found.high == 50 && found.status == EDGEVS_OK);

        edgevs_drop_signal(&vs, EDGEVS_INPUT_COOLING_COOLANTTEMP);
        edgevs_step(&vs, &readings);
        assert(isnan(edgevs_measured.input[1].value) && edgevs_measured.input[1].is_faulty);
        assert(edgevs_measured.sensor[0].status == EDGEVS_DEGRADED && !edgevs_measured.input[0].is_faulty);

        const edgevs_sensor_calibration wrong[] = {{0, 0, 0, 99}, {NAN, 1, 0, 99}, {0, 1, 99, 0}, {0, 1, NAN, 99}};
        for (int row = 0; row < 4; row++) {
            *own = wrong[row];
            found = after(&vs, 1);
            assert(found.status == EDGEVS_UNAVAILABLE && isnan(found.value));
            assert(!edgevs_correct(&vs, EDGEVS_SENSOR_WINDING_MOTORTEMP, 55));
        }
    """
    ecu.run(built(library, tmp_path, body))


def test_every_binary_names_its_bundle(library, tmp_path):
    binary = built(library, tmp_path, "edgevs_init(&vs);").read_bytes()
    bundle, build = re.search(rb"edgevs bundle (\w+) build ([\w-]+)", binary).groups()
    assert bundle.decode() == Bundle(library.parent / "bundle").fingerprint
    assert f'EDGEVS_FINGERPRINT "{build.decode()}"' in (library / "edgevs_bundle.h").read_text()


def test_two_bundles_link_into_one_program(library, tmp_path):
    bundle = stateful.car_bundle(tmp_path / "bundle", {"Shaft.Torque": ["Pedals.Accelerator"]})
    ecu.sources(bundle, tmp_path / "front", prefix="front")
    ecu.run("make", "-C", tmp_path / "front", "library", "check", "CFLAGS=-O0")
    (tmp_path / "own.c").write_text("""
        #include "edgevs.h"
        #include "front_edgevs.h"
        static edgevs one;
        static front_edgevs another;
        int main(void) {
            front_edgevs_readings readings;
            if (!edgevs_self_check(&one) || !front_edgevs_self_check(&another))
                return 1;
            front_edgevs_put_float(&another, FRONT_EDGEVS_INPUT_PEDALS_ACCELERATOR, 20);
            front_edgevs_step(&another, &readings);
            return readings.sensor[FRONT_EDGEVS_SENSOR_SHAFT_TORQUE].status != FRONT_EDGEVS_WARMING_UP;
        }""")
    objects = [*library.glob("objects/*.o"), *tmp_path.glob("front/objects/*.o")]
    ecu.run("gcc", *ecu.STRICT.split(), "-I", library, "-I", "front", "own.c", *objects, "-lm", cwd=tmp_path)
    ecu.run(tmp_path / "a.out")


@pytest.mark.parametrize("prefix", ["2nd", "Front", "a b", "_a", "ä", "../a", "a\n", "a" * 13])
def test_a_prefix_that_cannot_begin_a_name_is_refused(library, tmp_path, prefix):
    with pytest.raises(EdgevsError, match="cannot begin a name in C"):
        ecu.sources(library.parent / "bundle", tmp_path, prefix=prefix)
    assert not list(tmp_path.iterdir())


def test_a_program_of_release_1_1_compiles_and_gives_its_readings(tmp_path):
    ecu.need("gcc")
    release, program = ROOT / "tests/releases/1.1", Path(__file__).parent / "programs/of_release_1_1.c"
    ecu.sources(release / "bundle", tmp_path)
    ecu.run("gcc", "-std=c99", *ecu.STRICT.split(), "-I.", program, *tmp_path.glob("edgevs*.c"), "-lm", cwd=tmp_path)
    printed = ecu.run(tmp_path / "a.out", input=gzip.decompress((release / "drive.log.gz").read_bytes())).stdout
    expected = (release / "readings.csv").read_text()
    ecu.assert_alike(ecu.table_of(f"{expected.splitlines()[0]}\n{printed}"), ecu.table_of(expected), within=1e-3)
