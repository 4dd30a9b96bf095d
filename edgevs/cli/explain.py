"""The explain command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

import edgevs
from edgevs.cli import options
from edgevs.cli.model_tables import input_label, print_errors, warn_about_sensors
from edgevs.cli.origin import print_origin
from edgevs.cli.output import note, print_json, print_table, say
from edgevs.reports.figures import number

if TYPE_CHECKING:
    from edgevs.evaluation.explanation import Explanation


def explain(
    model: options.Model = Path("model"),
    json: options.Json = False,
    report: options.Report = None,
    bundle: Annotated[
        Path | None, Option("--bundle", metavar="DIR", help="Show what this bundle was made from instead.")
    ] = None,
) -> None:
    """Show each sensor's inputs, what losing them costs, and what the model was made from.

    \b
    Example:
      edgevs explain --report model.html
    """
    from edgevs.evaluation.origin import is_bundle, provenance
    from edgevs_runtime.base.atomic import check_not_an_input

    if bundle or is_bundle(model):
        if report:
            raise BadParameter("a bundle has no report. Give its model with --model", param_hint="--report")
        origin = provenance(bundle or model)
        return print_json(origin.as_dict()) if json else print_origin(origin)
    check_not_an_input(report, options.files_at(model))
    explanation = edgevs.explain(model, report=report)
    if json:
        print_json(explanation.as_dict())
    else:
        print_errors(explanation, with_inputs=False)
        _print_map(explanation)
        for name, sensor in explanation.sensors.items():
            memory = "" if sensor.warm_up is None else f", with a memory that warms up in {number(sensor.warm_up, 's')}"
            say(f"\n{name}{memory}")
            if sensor.parking:
                say(sensor.parking)
            if sensor.classes:
                say("Its classes: " + ", ".join(_class_text(*own) for own in sensor.classes.items()))
            for derived in (signal for signal in sensor.inputs if signal.formula):
                say(f"{derived.name} = {derived.formula}")
            print_table(
                [">#", "input", "unit", "message", ">relevance", ">error with the first #"],
                [
                    (
                        n,
                        input_label(s),
                        s.unit,
                        s.message,
                        number(s.relevance),
                        number(sensor.rmse_by_inputs.get(n), sensor.unit),
                    )
                    for n, s in enumerate(sensor.inputs, 1)
                ],
            )
            say()
            print_table(
                ["if this goes silent", ">inputs lost", ">error"],
                [
                    (
                        f"ECU {s.name}" if s.kind == "ecu" else s.name,
                        s.inputs,
                        "unavailable" if s.rmse is None else number(s.rmse, sensor.unit),
                    )
                    for s in sensor.silences
                ],
            )
        if explanation.origin:
            say()
            print_origin(explanation.origin)
    warn_about_sensors(explanation)
    if report:
        note("wrote %s", report)


def _class_text(value: float, name: str) -> str:
    return name if name == f"{value:g}" else f"{value:g} ({name})"


def _print_map(explanation: "Explanation", most_sensors: int = 24, most_signals: int = 30) -> None:
    sensors = list(explanation.sensors.items())[:most_sensors]
    relevances = [{signal.name: signal.relevance for signal in sensor.inputs} for _, sensor in sensors]
    signals = sorted(
        {name for own in relevances for name in own},
        key=lambda name: (-max(own.get(name, 0) for own in relevances), name),
    )
    say(
        "\nRelevance from 0 to 9 of the leading inputs, to sensor "
        + ", ".join(f"{n}: {name}" for n, (name, _) in enumerate(sensors, 1))
    )
    print_table(
        ["signal", *(f">{n + 1}" for n in range(len(sensors)))],
        [
            [name, *(round(9 * own[name]) if name in own else "" for own in relevances)]
            for name in signals[:most_signals]
        ],
    )
