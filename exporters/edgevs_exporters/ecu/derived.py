"""A bundle's derived signals as C: one statement for each step of their formulas."""

from collections.abc import Callable, Mapping
from importlib import resources
from typing import NamedTuple

from edgevs_exporters.ecu import text
from edgevs_exporters.ecu.text import Code
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.ticks import formulas
from edgevs_runtime.ticks.derived import tree_of
from edgevs_runtime.ticks.expressions import LARGEST, MEMORIES, Node
from edgevs_runtime.ticks.history import ON_CHANGE

_RELATIONS = {"min": "MIN", "max": "MAX", "<": "BELOW", "<=": "AT_MOST", ">": "ABOVE", ">=": "AT_LEAST"}
_RELATIONS |= {"==": "EQUAL", "!=": "UNEQUAL", "and": "AND", "or": "OR"}
_WHOLE_POWERS = range(1, 9)  # these are multiplied out, which spares the library's pow
_SIGNATURE = (
    "void edgevs_derive(edgevs_derived_memory *memory, uint32_t tick, const edgevs_real *values, "
    "const uint16_t *ages,\n                   edgevs_real *derived)"
)
_USAGE = """/* Once a tick, with the low 32 bits of its number. `values` and `ages` are the inputs'.
 * An age of 0 is an update. Each of `derived` is NaN while it is missing. */"""


def spec_files(stem: str) -> dict[str, str]:
    """Hand-written files that only some bundles need: edgevs_formulas or edgevs_classes."""
    folder = resources.files(__package__).joinpath("c/spec")
    return {name: folder.joinpath(name).read_text("utf-8") for name in (f"{stem}.h", f"{stem}.c")}


class _Term(NamedTuple):
    value: str
    fresh: frozenset[str]  # conditions, of which any means that it was updated at this tick


_ALWAYS = frozenset({"true"})


class DerivedCode:
    """`inputs` are the recorded ones in the order of their enumeration, and `real` writes a literal of edgevs_real."""

    def __init__(
        self, derived: Mapping[str, Input], inputs: Mapping[str, Input], period: int, real: Callable[[float], Code]
    ) -> None:
        self._inputs, self._period, self._real = inputs, period, real
        self._statements: list[str] = []
        self._terms: dict[Node, _Term] = {}  # what two formulas share is computed and remembered once
        self._calls = self._delayed = 0
        self._uses = {"USES_SQRT": 0, "USES_POWER": 0}
        for number, (name, entry) in enumerate(derived.items()):
            self._statements.append(text.comment(name))
            result = self._term(tree_of(entry.formula)).value
            self._statements.append(f"derived[{number}] = {result};")
        self.files = spec_files("edgevs_formulas") | self._generated() if derived else {}

    def _generated(self) -> dict[str, str]:
        constants = self._uses | {
            "LARGEST": self._real(LARGEST),
            "EQUAL_WITHIN": self._real(formulas.EQUAL_WITHIN),
            "LONGEST_PAUSE": Code(f"{formulas.longest_pause(self._period)}u"),
            "TICK_SECONDS": self._real(self._period / SECOND),
        }
        memory = [
            "/* All zeros is a cold start. */",
            "typedef struct {",
            f"    edgevs_call calls[{max(self._calls, 1)}];",
            f"    edgevs_real delayed[{max(self._delayed, 1)}];",
            "} edgevs_derived_memory;",
        ]
        parts = [text.defines(constants), '#include "edgevs_formulas.h"', "\n".join(memory), f"{_USAGE}\n{_SIGNATURE};"]
        unused = [] if self._calls else ["(void)memory;", "(void)tick;"]
        body = "\n".join([_SIGNATURE, "{", *(f"    {line}" for line in unused + self._statements), "}"])
        return {
            "edgevs_derived.h": text.header("edgevs_derived.h", parts),
            "edgevs_derived.c": text.source(['"edgevs_memory.h"'], [body]),
        }

    def _term(self, node: Node) -> _Term:
        if node.operation == "number":
            return _Term(self._real(node.number), frozenset())
        if node not in self._terms:
            arguments = [self._term(argument) for argument in node.arguments]
            if node.operation == "signal":
                expression, fresh = self._operand(node.name)
            elif node.operation in MEMORIES:
                expression, fresh = self._call(node, arguments[0])
            else:
                expression = self._operation(node, [argument.value for argument in arguments])
                fresh = frozenset().union(*(argument.fresh for argument in arguments))
            self._terms[node] = _Term(f"x{len(self._terms)}", fresh)
            self._statements.append(f"const edgevs_real {self._terms[node].value} = {expression};")
        return self._terms[node]

    def _operand(self, name: str) -> _Term:
        number, limits = list(self._inputs).index(name), self._inputs[name].limits
        low, high = map(self._real, (-LARGEST, LARGEST) if limits.as_rate else (limits.low, limits.high))
        expression = f"edgevs_operand(values[{number}], ages[{number}] <= {limits.max_age}u, {low}, {high})"
        return _Term(expression, _ALWAYS if limits.max_age == ON_CHANGE else frozenset({f"(ages[{number}] == 0u)"}))

    def _call(self, node: Node, argument: _Term) -> _Term:
        start = f"&memory->calls[{self._calls}], tick, {argument.value}"
        self._calls += 1
        if node.operation == "first":
            return _Term(f"edgevs_first({start})", frozenset())
        if node.operation == "rate":
            is_fresh = "true" if argument.fresh >= _ALWAYS else " || ".join(sorted(argument.fresh)) or "false"
            return _Term(f"edgevs_slope({start}, {is_fresh})", argument.fresh)
        if node.operation == "lowpass":
            gain = self._real(formulas.lowpass_gain(node.number, self._period))
            return _Term(f"edgevs_lowpass({start}, {gain})", _ALWAYS)
        if node.operation == "delay":
            size = formulas.delay_ticks(node.number, self._period) + 1
            self._delayed += size
            return _Term(f"edgevs_delay({start}, &memory->delayed[{self._delayed - size}], {size}u)", _ALWAYS)
        return _Term(f"edgevs_integral({start})", _ALWAYS)

    def _operation(self, node: Node, arguments: list[str]) -> str:
        operation, x, y = node.operation, arguments[0], arguments[-1]
        exponent = node.arguments[-1]
        if operation == "**" and exponent.operation == "number" and exponent.number in _WHOLE_POWERS:
            return f"edgevs_whole_power({x}, {exponent.number:.0f}u)"
        if operation in _RELATIONS:
            return f"edgevs_relate(EDGEVS_{_RELATIONS[operation]}, {x}, {y})"
        if operation in ("sqrt", "**"):
            self._uses["USES_SQRT" if operation == "sqrt" else "USES_POWER"] = 1
        return {
            "negative": f"-{x}",
            "not": f"edgevs_relate(EDGEVS_EQUAL, {x}, {self._real(0)})",
            "abs": f"edgevs_abs({x})",
            "sqrt": f"edgevs_sqrt({x})",
            "/": f"edgevs_quotient({x}, {y})",
            "**": f"edgevs_power({x}, {y})",
        }.get(operation, f"edgevs_checked({x} {operation} {y})")
