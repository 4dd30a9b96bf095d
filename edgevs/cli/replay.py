"""The replay command."""

from pathlib import Path
from typing import Annotated

from typer import BadParameter, Exit, Option

import edgevs
from edgevs.cli import options
from edgevs.cli.output import note, print_json, say_error


def replay(
    files: options.Files,
    bundle: options.Bundle = Path("bundle"),
    sensors: options.Sensors = None,
    out: Annotated[Path | None, Option("--out", metavar="FILE.csv", help="Write the readings, a row per tick.")] = None,
    with_truth: Annotated[bool, Option("--with-truth", help="Add the drive and the truth to --out.")] = False,
    json: options.Json = False,
    report: options.Report = None,
    spec: Annotated[
        Path | None,
        Option("--spec", metavar="FILE.toml", help="Exit 1 unless its requirements are met. Default: the bundle's."),
    ] = None,
    limit: Annotated[
        list[str] | None,
        Option(
            "--limit", metavar="[SENSOR:]FIGURE=X", help="Exit 1 unless it holds, as Torque:rmse=5 or within=2@99%."
        ),
    ] = None,
    correct: Annotated[
        list[str] | None,
        Option(
            "--correct",
            metavar="SENSOR[@SECONDS]",
            help="Tell it the physical value at each drive's start, and then so often. Repeatable.",
        ),
    ] = None,
    same_vehicle: Annotated[
        bool, Option("--same-vehicle", help="Carry the states from each drive to the next, over the parking.")
    ] = False,
    stress: Annotated[
        bool, Option("--stress", help="Put faults into each input; say what each does, and whether it shows.")
    ] = False,
    watch: options.Watch = None,
    false_alarms: Annotated[
        float, Option("--false-alarms", metavar="N", help="That --watch may raise, per sensor and hour.")
    ] = 1.0,
    engine: options.Engine = "auto",
    against_bundle: Annotated[
        Path | None, Option("--against-bundle", metavar="DIR", help="Compare with another bundle.")
    ] = None,
    against_engine: Annotated[
        str | None, Option("--against-engine", metavar="NAME", help="Compare with another engine.")
    ] = None,
    bus: Annotated[
        list[str] | None, Option("--bus", metavar="BUNDLE=LOG", help="What the log calls a bus of the bundle.")
    ] = None,
    missing: options.Missing = None,
    time: options.Time = None,
    shape: options.Shape = None,
    sheet: options.Sheet = None,
    reference: options.Reference = None,
    sync: options.Sync = None,
) -> None:
    """Run recorded drives through the runtime, and score the sensors.

    \b
    Example:
      edgevs replay new-drive.log --report report.html --limit Torque:rmse=5
      edgevs replay new-drives/ --spec sensors.toml --same-vehicle --stress
    """
    from edgevs.cli.replay_tables import print_replay
    from edgevs_runtime.base.atomic import check_not_an_input, warn_unless_named_as_csv
    from edgevs_runtime.recordings.paths import files_on_disk

    if any(not text.strip() for text in limit or []):  # as from a variable that is not set; the gate would pass
        raise BadParameter("it is empty. Write it as Torque:rmse=5", param_hint="--limit")
    if out and report and out.resolve() == report.resolve():
        raise BadParameter("it is the same file as --out", param_hint="--report")
    inputs = files_on_disk([*files, *(reference or [])]) + options.files_at(spec, bundle, against_bundle)
    for output in (out, report):
        check_not_an_input(output, inputs)
    warn_unless_named_as_csv(out)
    write_report = edgevs.write_report if report else None  # says at once if its extra is missing
    result = edgevs.replay(
        files,
        bundle,
        sensors=options.names(sensors) or None,
        out=out,
        with_truth=with_truth,
        spec=spec,
        limits=options.names(limit),
        correct=options.names(correct),
        same_vehicle=same_vehicle,
        stress=stress,
        watch=options.names(watch),
        false_alarms=false_alarms,
        engine=engine or "auto",
        against_bundle=against_bundle,
        against_engine=against_engine,
        buses=options.pairs(bus, "--bus"),
        reference=reference or [],
        sync=options.sync_pairs(sync),
        **options.for_tables(missing, time, shape, sheet),
    )
    if write_report and report:
        write_report(result, report)
    if json:
        print_json(result.as_dict())
    else:
        print_replay(result)
    for written in filter(None, (out, report)):
        note("wrote %s", written)
    for line in result.broken:
        say_error(line)
    if result.broken:
        raise Exit(1)
