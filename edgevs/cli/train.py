"""The train command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import edgevs
from edgevs.cli import options
from edgevs.cli.model_tables import print_errors, warn_about_sensors
from edgevs.cli.output import is_first_process, note

if TYPE_CHECKING:
    pass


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
    max_inputs: options.MaxInputs = None,
    threshold: options.Threshold = None,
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
        print_errors(explanation, with_inputs=True)
        warn_about_sensors(explanation)
        note("wrote %s. Next: edgevs export --sensors all%s", out, options.unless_default("model", out))


def _by_sensor(texts: list[str]) -> dict[str, list[str]]:
    signals: dict[str, list[str]] = {}
    for text in texts:
        ((sensor, signal),) = options.pairs([text], "--include").items()
        signals.setdefault(sensor, []).append(signal.strip())
    return signals
