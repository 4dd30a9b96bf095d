"""The bench command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

import edgevs
from edgevs.cli import options
from edgevs.cli.output import print_json, print_table, say
from edgevs.reports.figures import number, size

if TYPE_CHECKING:
    from edgevs.studies.accuracy import StudyResult


def bench(
    files: options.SomeFiles = None,
    bundle: options.Bundle = Path("bundle"),
    sensors: options.Sensors = None,
    engine: options.Engine = None,
    json: options.Json = False,
    paper: Annotated[
        bool, Option("--paper", help="Time pruned against dense at the paper's size, with random weights.")
    ] = False,
    study: Annotated[
        list[str] | None,
        Option(
            "--study",
            metavar="NAME",
            help="all, inputs, embeddings, separate, per-step, feedback, transfer or additions.",
        ),
    ] = None,
    dbc: options.Dbc = None,
    exclude: options.Exclude = None,
    period: options.Period = None,
    settings: options.Set = None,
    seeds: Annotated[int, Option("--seeds", metavar="N", help="Train each variant of a study so many times.")] = 3,
) -> None:
    """Time a bundle on each engine, or rerun the paper's measurements.

    \b
    Example:
      edgevs bench --bundle bundle
      edgevs bench --paper
      edgevs bench logs/ --dbc car.dbc --sensors A,B,C,D --study all
    """
    if bool(files) != bool(study) or (study and not sensors):
        raise BadParameter("a study needs FILE, --sensors and --study; timing a bundle needs none of them")
    if study and files:
        results = edgevs.study(
            files,
            dbc or [],
            sensors=options.names(sensors),
            studies=options.names(study),
            exclude=exclude or [],
            period=period,
            settings=options.pairs(settings, "--set"),
            seeds=seeds,
        )
        return print_json({"studies": [vars(result) for result in results]}) if json else _print_studies(results)
    if paper:
        return _paper(json)
    timings = edgevs.bench(bundle, sensors=options.names(sensors) or None, engine=engine)
    if json:
        return print_json({"timings": [vars(timing) for timing in timings]})
    print_table(
        ["sensor", ">level", ">inputs", "engine", ">median", ">p99", ">memory", ">file"],
        [
            (
                t.sensor,
                t.level,
                t.inputs,
                t.engine,
                number(t.median_ms, "ms"),
                number(t.p99_ms, "ms"),
                size(t.memory_bytes),
                size(t.file_bytes),
            )
            for t in timings
        ],
    )


def _print_studies(results: list["StudyResult"]) -> None:
    rows = []
    for r in results:
        spread = "" if r.spread is None else f"{r.spread:.0%}"
        rows.append((r.study, r.variant, number(r.error), spread, f"{r.parameters:,}", f"{r.seconds:.0f}", r.note))
    print_table(["study", "variant", ">error", ">spread", ">parameters", ">seconds", "note"], rows)
    say("The error is the geometric mean over sensors and seeds of validation MSE over training variance.")
    say("A difference counts only where it is larger than the spread between seeds.")


def _paper(json: bool) -> None:
    results = edgevs.paper_speed()
    if json:
        return print_json({"weights": "random", "variants": [vars(result) for result in results]})
    print_table(
        ["engine", "one reading", ">time", ">faster", ">working memory", ">smaller"],
        [
            (
                r.engine,
                r.variant,
                number(r.milliseconds, "ms"),
                number(r.faster, "x"),
                size(r.working_bytes),
                number(r.smaller, "x"),
            )
            for r in results
        ],
    )
    say("Random weights, one thread. Each row is compared with the first of its engine.")
    say("The paper reports 415 x faster and 951 x smaller, on a GPU.")
