"""Commands about a model: train, explain and export."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

import edgevs
from edgevs.cli import options
from edgevs.cli.budget import print_budget
from edgevs.cli.origin import print_origin
from edgevs.cli.output import is_first_process, note, print_json, print_table, say, warn
from edgevs.reports.figures import number, size

if TYPE_CHECKING:
    from edgevs.evaluation.explanation import Explanation, InputExplanation

MaxInputs = Annotated[int | None, Option("--max-inputs", metavar="K", min=1, help="The most inputs a sensor may have.")]
Threshold = Annotated[
    float | None, Option("--threshold", metavar="R", min=0, max=1, help="Drop inputs with less relevance than this.")
]


def train(
    files: options.Files,
    sensors: Annotated[
        list[str] | None, Option("--sensors", metavar="A,B", help="The signals to estimate. Default: the spec's.")
    ] = None,
    spec: Annotated[
        Path | None, Option("--spec", metavar="FILE.toml", help="What you know and need; see docs/spec.md.")
    ] = None,
    dbc: options.Dbc = None,
    exclude: options.Exclude = None,
    only: Annotated[
        list[str] | None, Option("--only", metavar="GLOB", help="Choose inputs only among these. Repeatable.")
    ] = None,
    include: Annotated[
        list[str] | None, Option("--include", metavar="SENSOR=SIGNAL", help="An input that it must have. Repeatable.")
    ] = None,
    out: Annotated[Path, Option("--out", metavar="DIR", help="Where the model goes.")] = Path("model"),
    period: options.Period = None,
    max_inputs: MaxInputs = None,
    threshold: Threshold = None,
    seed: Annotated[
        int | None, Option("--seed", metavar="N", help="The same seed gives the same model. Default: 0.")
    ] = None,
    steps: Annotated[
        int | None, Option("--steps", metavar="N", min=1, help="Of the main stage. Default: by the data's size.")
    ] = None,
    preset: Annotated[
        str | None, Option("--preset", metavar="NAME", help="default, feedback, large, paper or plain.")
    ] = None,
    from_model: Annotated[Path | None, Option("--from", metavar="MODEL", help="Add the sensors to this model.")] = None,
    adapt: Annotated[
        bool, Option("--adapt", help="With --from: fit that model to another vehicle, from two or three drives.")
    ] = False,
    lead: Annotated[int | None, Option("--lead", metavar="TICKS", min=0, help="Forecast so far ahead.")] = None,
    measured: Annotated[
        list[str] | None,
        Option("--measured", metavar="A,B", help="Forecast sensors that stay on the bus, and so may be inputs."),
    ] = None,
    together: Annotated[
        list[str] | None, Option("--together", metavar="A,B", help="Estimate these in one pass. Repeatable.")
    ] = None,
    tune: Annotated[
        float | None, Option("--tune", metavar="SECONDS", min=0, help="Search the optimiser's settings for so long.")
    ] = None,
    same_vehicle: Annotated[
        bool,
        Option("--same-vehicle", help="The drives are one vehicle's: learn how sensors change while it is parked."),
    ] = False,
    flash: Annotated[
        str | None, Option("--flash", metavar="SIZE", help="Make its C library fit into so much, such as 48kB.")
    ] = None,
    settings: options.Set = None,
    missing: options.Missing = None,
    time: options.Time = None,
    shape: options.Shape = None,
    sheet: options.Sheet = None,
    reference: options.Reference = None,
    sync: options.Sync = None,
    skip_unreadable: Annotated[bool, Option("--skip-unreadable", help="Leave out files that cannot be read.")] = False,
) -> None:
    """Train one model for all sensors, and choose each one's inputs.

    \b
    Example:
      edgevs train logs/ --dbc car.dbc --sensors Torque,CoolantTemp --exclude 'Inverter_*'
    """
    changes = options.pairs(settings, "--set") | {
        k: v for k, v in {"lead": lead, "threshold": threshold}.items() if v is not None
    }
    explanation = edgevs.train(
        files,
        dbc or [],
        sensors=options.names(sensors),
        spec=spec,
        same_vehicle=same_vehicle,
        exclude=[*(exclude or [])],
        only=only or [],
        include=_by_sensor(include or []),
        out=out,
        period=period,
        max_inputs=max_inputs,
        seed=seed,
        steps=steps,
        preset=preset,
        settings=changes,
        from_model=from_model,
        adapt=adapt,
        together=[options.names([group]) for group in together or []],
        measured=options.names(measured),
        skip_unreadable=skip_unreadable,
        tune=tune,
        flash=flash,
        reference=reference or [],
        sync=options.sync_pairs(sync),
        **options.for_tables(missing, time, shape, sheet),
    )
    if is_first_process():
        _print_errors(explanation, with_inputs=True)
        _warn(explanation)
        note("wrote %s. Next: edgevs export --sensors all%s", out, _unless_default("model", out))


def _unless_default(option: str, folder: Path) -> str:
    """The option as it must be typed in the next command. Its default is a folder of its own name."""
    return "" if folder == Path(option) else f" --{option} {shlex.quote(str(folder))}"


def _label(signal: "InputExplanation") -> str:
    remark = " (derived)" if signal.formula else " (its rate)" if signal.as_rate else ""
    return signal.name + remark


def _by_sensor(texts: list[str]) -> dict[str, list[str]]:
    signals: dict[str, list[str]] = {}
    for text in texts:
        ((sensor, signal),) = options.pairs([text], "--include").items()
        signals.setdefault(sensor, []).append(signal.strip())
    return signals


def _print_errors(explanation: "Explanation", with_inputs: bool) -> None:
    rows = []
    for name, sensor in explanation.sensors.items():
        errors = sensor.validation
        figures = [
            number(errors.rmse, sensor.unit),
            number(errors.linear_rmse),
            number(errors.mean_rmse),
            f"{errors.r2:.3f}",
        ]
        lines = [name, *(f"  < {_label(signal)}" for signal in sensor.inputs)]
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


def _warn(explanation: "Explanation") -> None:
    from edgevs.evaluation.explanation import warnings_about

    for name, sensor in explanation.sensors.items():
        for warning in warnings_about(name, sensor):
            warn("%s", warning)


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

    if bundle or is_bundle(model):
        if report:
            raise BadParameter("a bundle has no report. Give its model with --model", param_hint="--report")
        origin = provenance(bundle or model)
        return print_json(origin.as_dict()) if json else print_origin(origin)
    explanation = edgevs.explain(model, report=report)
    if json:
        print_json(explanation.as_dict())
    else:
        _print_errors(explanation, with_inputs=False)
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
                        _label(s),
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
    _warn(explanation)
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


def export(
    sensors: options.Sensors = None,
    model: options.Model = Path("model"),
    out: Annotated[Path, Option("--out", metavar="DIR", help="Where the bundle goes.")] = Path("bundle"),
    max_inputs: MaxInputs = None,
    threshold: Threshold = None,
    levels: Annotated[
        list[str] | None,
        Option("--levels", metavar="K,K", help="Add cheaper graphs with so many inputs, for overload."),
    ] = None,
    int8: Annotated[bool, Option("--int8", help="Use INT8 weights on the CPU where validation allows.")] = False,
    dbc: Annotated[
        list[str] | None,
        Option("--dbc", metavar="[BUS=]FILE", help="Put a model from tables on the bus of this database. Repeatable."),
    ] = None,
    mapping: Annotated[
        list[str] | None,
        Option("--map", metavar="COLUMN=Message.Signal", help="Where --dbc has another name for a column. Repeatable."),
    ] = None,
    whole_patch: Annotated[
        bool, Option("--whole-patch", help="Serve each nearer tick of a forecast too, as SENSOR@-TICKS.")
    ] = False,
) -> None:
    """Bake each sensor into its own pruned ONNX graph, in a bundle.

    \b
    Example:
      edgevs export --sensors all
    """
    if not all(count.isdecimal() for count in options.names(levels)):
        raise BadParameter("give numbers of inputs, as 6,3", param_hint="--levels")
    counts = [int(count) for count in options.names(levels)]
    graphs = edgevs.export(
        model,
        sensors=options.names(sensors or ["all"]),
        out=out,
        max_inputs=max_inputs,
        threshold=threshold,
        levels=counts,
        int8=int8,
        dbc=dbc or [],
        map=options.column_pairs(mapping, "--map"),
        whole_patch=whole_patch,
    )
    print_table(
        ["sensor", ">level", ">inputs", ">error", "weights", ">size", ">off the model by"],
        [
            (name, g.level, len(g.inputs), number(rmse), g.weights, size(g.bytes), f"{g.deviation:.0e} sd")
            for g in graphs
            for name, rmse in g.sensors.items()
        ],
    )
    note("wrote %s. Next: edgevs replay DRIVE%s", out, _unless_default("bundle", out))
