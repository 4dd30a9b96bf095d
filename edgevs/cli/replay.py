"""The replay command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import edgevs
from edgevs.cli import options
from edgevs.cli.output import note, print_json, print_table, say, say_error, warn
from edgevs.reports.figures import number, percent

if TYPE_CHECKING:
    from edgevs_runtime.replay.gate import Comparison
    from edgevs_runtime.replay.results import Replay
    from edgevs_runtime.replay.stress import FaultEffect
    from edgevs_runtime.replay.traces import Score

_UNSEEN_FAULTS, _SEEN_FAULTS = 20, 5
_OFTEN = 0.2  # of the ticks
_REMEDIES = {
    "out_of_range": "These drives are unlike its training; train with some like them",
    "degraded": "Inputs are missing or stuck; --report names them",
    "warming_up": "Its memory needs longer drives",
}


def replay(
    files: options.Files,
    bundle: options.Bundle = Path("bundle"),
    sensors: options.Sensors = None,
    out: Annotated[Path | None, Option("--out", metavar="FILE.csv", help="Write the readings, a row per tick.")] = None,
    with_truth: Annotated[bool, Option("--with-truth", help="Add the drive and the truth to --out.")] = False,
    json: options.Json = False,
    report: options.Report = None,
    limit: Annotated[
        list[str] | None,
        Option(
            "--limit", metavar="[SENSOR:]FIGURE=X", help="Exit 1 unless it holds, as Torque:rmse=5 or coverage=0.8."
        ),
    ] = None,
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
    """
    from edgevs_runtime.base.atomic import check_not_an_input
    from edgevs_runtime.recordings.drives import files_on_disk
    from edgevs_runtime.replay.gate import parse_limit

    for text in options.names(limit):  # mistakes are found before the long part
        parse_limit(text)
    check_not_an_input(report, files_on_disk([*files, *(reference or [])]))
    write_report = edgevs.write_report if report else None
    alike: dict[str, Any] = {
        "sensors": options.names(sensors) or None,
        "buses": options.pairs(bus, "--bus"),
        "reference": reference or [],
        "sync": options.sync_pairs(sync),
        "false_alarms": false_alarms,
        **options.for_tables(missing, time, shape, sheet),
    }
    own: dict[str, Any] = {"out": out, "with_truth": with_truth, "watch": options.names(watch), "stress": stress}
    result = edgevs.replay(files, bundle, engine=engine or "auto", **own, **alike)
    comparison = {}
    if against_bundle or against_engine:
        other = edgevs.replay(files, against_bundle or bundle, engine=against_engine or engine or "auto", **alike)
        comparison = edgevs.compare(result, other)
    if write_report and report:
        write_report(result, report)
    broken = edgevs.broken_limits(result, options.names(limit))
    if json:
        print_json(
            result.as_dict()
            | {"broken_limits": broken, "comparison": {name: vars(c) for name, c in comparison.items()}}
        )
    else:
        _print_scores(result)
        if comparison:
            _print_comparison(comparison)
        if result.stress:
            _print_stress(result.stress)
    for written in filter(None, (out, report)):
        note("wrote %s", written)
    for line in broken:
        say_error(line)
    if broken:
        raise Exit(1)


def _print_comparison(comparison: "dict[str, Comparison]") -> None:
    rows = []
    for name, own in comparison.items():
        figures = own.rmse, own.other_rmse, own.rms_difference, own.max_difference
        rows.append((name, *map(number, figures)))
    say()
    print_table(["sensor", ">error", ">the other's", ">rms difference", ">largest"], rows)


def _print_stress(effects: "list[FaultEffect]") -> None:
    from edgevs_runtime.replay.stress import summary

    unseen = [effect for effect in effects if effect.outcome == "unseen"]
    shown = unseen[:_UNSEEN_FAULTS] + effects[len(unseen) :][:_SEEN_FAULTS]
    say()
    print_table(
        ["sensor", "input", "fault", ">error", ">times", ">ok but outside", "outcome"],
        [
            (
                e.sensor,
                e.input,
                f"{e.fault} {e.size}",
                number(e.rmse),
                number(e.ratio, digits=2),
                percent(e.misleading),
                e.outcome,
            )
            for e in shown
        ],
    )
    say(summary(effects) + (" --json and --report have all." if len(shown) < len(effects) else ""))


def _share_of(status: str, score: "Score") -> float:
    return score.statuses[status] / max(sum(score.statuses.values()), 1)


def _print_scores(result: "Replay") -> None:
    print_table(
        ["sensor", ">error", ">linear", ">mean", ">R²", ">interval", ">covers", ">available", ">ok"],
        [
            (
                name,
                number(s.rmse, s.unit),
                number(s.linear_rmse),
                number(s.mean_rmse),
                "-" if s.r2 is None else f"{s.r2:.3f}",
                "-" if s.width is None else f"±{number(s.width / 2)}",
                percent(s.coverage),
                percent(s.availability),
                percent(_share_of("ok", s)),
            )
            for name, s in result.scores.items()
        ],
    )
    if any(not score.ticks for score in result.scores.values()):
        say("A dash means that the drives hold no true signal beside an estimate.")
    for name, score in result.scores.items():
        if score.rmse is not None and score.mean_rmse is not None and score.rmse >= score.mean_rmse:
            warn("%s is no better than its training mean on these drives", name)
        for status, remedy in _REMEDIES.items():
            if (share := _share_of(status, score)) >= _OFTEN:
                warn("%s is %s for %s of the time. %s", name, status, percent(share), remedy)
    if events := [(drive.name, event) for drive in result.drives for event in drive.events]:
        say()
        print_table(
            ["drive", ">time", "sensor", "event", ">difference"],
            [(d, f"{e.time:.1f}", e.sensor, e.event, number(e.difference)) for d, e in events],
        )
