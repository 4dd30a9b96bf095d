"""What train and explain both print of a model."""

from typing import TYPE_CHECKING

from edgevs.cli.budget import print_budget
from edgevs.cli.output import print_table, say, warn
from edgevs.reports.figures import number

if TYPE_CHECKING:
    from edgevs.evaluation.explanation import Explanation, InputExplanation


def input_label(signal: "InputExplanation") -> str:
    remark = " (derived)" if signal.formula else " (its rate)" if signal.as_rate else ""
    return signal.name + remark


def print_errors(explanation: "Explanation", with_inputs: bool) -> None:
    rows = []
    for name, sensor in explanation.sensors.items():
        errors = sensor.validation
        figures = [
            number(errors.rmse, sensor.unit),
            number(errors.linear_rmse),
            number(errors.mean_rmse),
            f"{errors.r2:.3f}",
        ]
        lines = [name, *(f"  < {input_label(signal)}" for signal in sensor.inputs)]
        if sensor.warm_up is not None:
            lines.append(f"  < its memory (warms up in {number(sensor.warm_up, 's')})")
        rows.append(["\n".join(lines) if with_inputs else name, *figures])
    print_table(
        ["sensor < inputs" if with_inputs else "sensor", ">error", ">linear", ">mean", ">R²"], rows, lines=with_inputs
    )
    say(f"Root mean square errors on validation ({explanation.validated_on}), beside a linear model's and the mean's.")
    if any(sensor.classes for sensor in explanation.sensors.values()):
        say("A class's error is that of its estimate before it becomes a class. replay shows how often it is right.")
    if explanation.budget is not None and not any(sensor.adaptation for sensor in explanation.sensors.values()):
        print_budget(explanation.budget, explanation)
    _print_adaptations(explanation)


def _print_adaptations(explanation: "Explanation") -> None:
    rows = [
        [name, *(number(rmse, sensor.unit) for rmse in sensor.adaptation.rmse.values()), sensor.adaptation.kept]
        for name, sensor in explanation.sensors.items()
        if sensor.adaptation
    ]
    if rows:
        say()
        print_table(["adapting", ">parent as it is", ">offset and gain", ">tuning", "kept"], rows)
        say("Errors on new data that was held out in turn. A change must be 10% better, overall and in most drives.")


def warn_about_sensors(explanation: "Explanation") -> None:
    from edgevs.evaluation.explanation import warnings_about

    for name, sensor in explanation.sensors.items():
        for warning in warnings_about(name, sensor):
            warn("%s", warning)
