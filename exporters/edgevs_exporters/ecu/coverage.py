"""What the C does with each field of a manifest. A bundle that needs anything else is refused.

When the manifest gains a field, or a field gains a choice, a test fails until it is listed here. Until then, bundles
that leave the field at its default still build.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from edgevs_exporters.ecu.frame_tables import IMPLEMENTED, KINDS, METHODS, TRANSPORTS
from edgevs_exporters.ecu.selection import Selection
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.manifest import (
    Accuracy,
    Band,
    Correction,
    CrossCheck,
    Factor,
    Graph,
    Input,
    Interval,
    Manifest,
    Memory,
    Output,
    Parking,
    Recovery,
    Sensor,
    Term,
)
from edgevs_runtime.bus.signals import AliveCounter, Checksum, Layout, Signal
from edgevs_runtime.serving.snapshots import default_of
from edgevs_runtime.ticks.history import Limits, Window


class Fields(NamedTuple):
    """Names, separated by spaces."""

    implemented: str
    of_no_effect: str = ""  # on a reading's value, interval or status


DECIDED: dict[type, Fields] = {
    Manifest: Fields(
        "period_us lead window coverage sensors inputs graphs",
        "checksums missing trained_on vehicle_ids hints spec provenance flash",
    ),
    Window: Fields("ticks spans coast"),
    Sensor: Fields(
        "limits recovery parking bounds classes validation corrected_rmse cross_checks",
        "signal truth_age mean inputs linear alarm visited",
    ),
    Accuracy: Fields("rmse mean_rmse", "mae r2 linear_rmse ticks"),
    Classes: Fields("values", "names"),
    CrossCheck: Fields("inputs terms offset tolerance unless"),
    Term: Fields("weight factors"),
    Factor: Fields("input feature knot side"),
    Recovery: Fields("blind grows fades young_above"),
    Parking: Fields("settles rest offs half_widths input gain before after ambiguous_for"),
    Band: Fields("input low high"),
    Correction: Fields("slot warm_up lasts"),
    Input: Fields("signal limits formula"),
    Limits: Fields("low high max_age as_rate max_still rests max_quiet max_leap overdue_share"),
    Signal: Fields("name unit message layout", "ecu on_change has_states cycle"),
    **{record: Fields(names) for record, names in IMPLEMENTED.items()},
    Graph: Fields("file level inputs outputs weights memory has_doubt"),
    Memory: Fields("size stride warm_up keeps"),
    Output: Fields("sensor interval correction", "rmse"),
    Interval: Fields("estimates half_widths if_silent by_missing"),
}
CHOICES: dict[tuple[type, str], set[object]] = {
    (Layout, "kind"): {*KINDS},
    (Layout, "transport"): {*TRANSPORTS},
    (AliveCounter, "looks_back"): {1, 2},
    (Checksum, "method"): {*METHODS},
    (Factor, "side"): {-1, 0, 1},
    (Graph, "weights"): {"fp32"},
}
_LARGEST_FLOAT = 3e38


def check_covered(selection: Selection) -> None:
    path = selection.bundle.path
    if any(graph.weights == "int8" for graph in selection.graphs):
        raise EdgevsError(f"{path} has INT8 graphs, which C cannot be generated from. Export it again without --int8")
    chosen = {"sensors": selection.sensors, "inputs": selection.signals, "graphs": selection.graphs}
    for place in _uncovered_fields(selection.manifest, "manifest", chosen):
        raise EdgevsError(
            f"{path} needs {place}, which the C does not implement. Leave that sensor out with --sensors, "
            "or run the bundle with edgevs run"
        )
    for name, entry in selection.signals.items():
        if not -_LARGEST_FLOAT < entry.limits.low <= entry.limits.high < _LARGEST_FLOAT:
            raise EdgevsError(f"{path}: the limits of {name} are no range of 32-bit floats. Export the bundle again")


def _uncovered(value: object, place: str) -> Iterator[str]:
    if dataclasses.is_dataclass(value):
        yield from _uncovered_fields(value, place, {})
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _uncovered(item, f"{place}[{key}]")


def _uncovered_fields(record: object, place: str, chosen: Mapping[str, object]) -> Iterator[str]:
    """`chosen` stands in for those fields of which only a part is built."""
    assert dataclasses.is_dataclass(record)
    decided = DECIDED.get(type(record), Fields(""))
    for field in dataclasses.fields(record):
        value, here = chosen.get(field.name, getattr(record, field.name)), f"{place}.{field.name}"
        choices = CHOICES.get((type(record), field.name))
        if choices is not None and value not in choices:
            yield f"{here} = {value}"
        elif field.name in decided.implemented.split():
            yield from _uncovered(value, here)
        elif field.name not in decided.of_no_effect.split() and value != default_of(field):
            yield here
