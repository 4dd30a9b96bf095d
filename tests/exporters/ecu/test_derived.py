import ctypes
import subprocess

import numpy as np
import pytest
from support.random_formulas import random_expression, rough_ticks

from edgevs_exporters.ecu.derived import DerivedCode
from edgevs_exporters.ecu.text import Code, single
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.ticks.derived import Column, Deriver
from edgevs_runtime.ticks.history import ON_CHANGE, Limits
from edgevs_runtime.ticks.ticker import Ticks

PERIOD = 250_000
LIMITS = {
    "a": Limits(-20, 20, 3),
    "b": Limits(-5, 30, 8),
    "c": Limits(-9, 9, ON_CHANGE),
    "d": Limits(0, 1, 5, as_rate=True),
}


def in_both(formulas, blocks, folder, in_double, period=PERIOD):
    """(tick, formula) from Python and from C."""
    inputs = {name: Input(Signal(name), limits) for name, limits in LIMITS.items()}
    derived = {f"f{n}": Input(Signal(f"f{n}"), Limits(0, 1, 2), formula) for n, formula in enumerate(formulas)}
    deriver = Deriver([Column(name, x.limits, x.formula) for name, x in (inputs | derived).items()], period)
    expected = np.concatenate([deriver.push(block).values[:, len(inputs) :] for block in blocks])

    files = DerivedCode(derived, inputs, period, (lambda x: Code(repr(float(x)))) if in_double else single).files
    files["edgevs_memory.h"] = f"""#include <stdbool.h>
        #include <stdint.h>
        #define EDGEVS_NEEDS_DOUBLE {int(in_double)}
        typedef {"double" if in_double else "float"} edgevs_real;
        #include "edgevs_derived.h"\n"""
    files["drive.c"] = f"""#include "edgevs_memory.h"
        void drive(int count, uint32_t *ticks, edgevs_real *values, uint16_t *ages, edgevs_real *out) {{
            static edgevs_derived_memory memory;
            for (int n = 0; n < count; n++)
                edgevs_derive(&memory, ticks[n], values + 4 * n, ages + 4 * n, out + {len(formulas)} * n);
        }}\n"""
    for name, text in files.items():
        (folder / name).write_text(text)
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
    sources = [name for name in files if name.endswith(".c")]
    subprocess.run(["cc", *strict, "-shared", "-fPIC", "-o", "derived.so", *sources, "-lm"], cwd=folder, check=True)
    found = np.zeros(expected.shape, float if in_double else np.float32)
    ticks = np.concatenate([block.first + np.arange(len(block)) for block in blocks]).astype(np.uint32)
    values = np.concatenate([block.values[:, :4] for block in blocks]).astype(found.dtype)
    ages = np.concatenate([block.ages[:, :4] for block in blocks])
    ctypes.CDLL(folder / "derived.so").drive(len(ticks), *(array.ctypes for array in (ticks, values, ages, found)))
    return expected, found


@pytest.mark.parametrize("in_double", [True, False])
def test_c_and_python_agree_on_random_expressions_gaps_and_faults(in_double, tmp_path):
    random = np.random.default_rng(int(in_double))
    formulas = [random_expression(random, list(LIMITS)) for _ in range(300)]
    expected, found = in_both(formulas, rough_ticks(random, 4, 304), tmp_path, in_double)
    assert 0.2 < np.isnan(expected).mean() < 0.7
    sizes = np.maximum.accumulate(np.abs(np.nan_to_num(expected)), axis=0)
    tolerance = 1e-9 if in_double else 1e-4
    agrees = (np.abs(found - expected) <= tolerance * (sizes + 1e-3)) | (np.isnan(found) & np.isnan(expected))
    differing = [formula for formula, own in zip(formulas, agrees.T, strict=True) if not own.all()]
    # A float rounds, and a random expression may compare or divide by what should have cancelled.
    assert len(differing) <= (0 if in_double else 6), differing


def test_sums_in_float_do_not_drift_over_hours_at_100_hz(tmp_path):
    values = np.tile(np.random.default_rng(0).uniform(9, 11, (1_000_000, 1)), 6)
    blocks = [Ticks(0, values, np.zeros(values.shape, np.uint16))]
    expected, found = in_both(["integral(a)", "lowpass(a ** 2, 3000)"], blocks, tmp_path, False, period=10_000)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
