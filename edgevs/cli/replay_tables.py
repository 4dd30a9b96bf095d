"""What the replay command prints."""

from edgevs.cli.output import print_table, say, warn
from edgevs.reports.figures import number, percent
from edgevs_runtime.base.errors import listed
from edgevs_runtime.replay.requirements import share_text
from edgevs_runtime.replay.results import Replay
from edgevs_runtime.replay.stress import summary
from edgevs_runtime.replay.verdicts import RARELY_OK

_UNSEEN_FAULTS, _SEEN_FAULTS = 20, 5
_REMEDIES = {
    "out_of_range": "These drives are unlike its training; train with some like them",
    "degraded": "Inputs are missing or stuck; --report names them",
    "warming_up": "Its memory needs longer drives, --same-vehicle or --correct",
}


def print_replay(result: Replay) -> None:
    _print_scores(result)
    _warn_of_statuses(result)
    for wanted, print_part in (
        (any(drive.events for drive in result.drives), _print_events),
        (result.comparison, _print_comparison),
        (result.stress, _print_stress),
        (result.requirements, _print_requirements),
    ):
        if wanted:
            say()
            print_part(result)
    for name, verdict in result.verdicts.items():
        say(f"[{verdict.grade}] {name}: {verdict.text}")


def _print_scores(result: Replay) -> None:
    cold = [">cold"] if result.cold else []
    print_table(
        ["sensor", ">error", *cold, ">linear", ">mean", ">R²", ">interval", ">covers", ">available", ">ok"],
        [
            (
                name,
                number(s.rmse, s.unit),
                *(number(result.cold[name].rmse) for _ in cold),
                number(s.linear_rmse),
                number(s.mean_rmse),
                "-" if s.r2 is None else f"{s.r2:.3f}",
                "-" if s.width is None else f"±{number(s.width / 2)}",
                percent(s.coverage),
                percent(s.availability),
                percent(s.ok),
            )
            for name, s in result.scores.items()
        ],
    )
    if cold:
        say(result._help_given)
    if any(not score.ticks for score in result.scores.values()):
        say("A dash means that the drives hold no true signal beside an estimate.")
    for name, confusion in result.confusion.items():
        if confusion.right is not None:
            say(f"The class of {name} is right for {share_text(confusion.right)} of the ticks.")


def _warn_of_statuses(result: Replay) -> None:
    for name, score in result.scores.items():
        if not result._bundle.manifest.sensors[name].validation.beats_mean:
            continue  # it is never ok, and its verdict says why
        for status, remedy in _REMEDIES.items():
            if (share := score.statuses[status] / sum(score.statuses.values())) > 1 - RARELY_OK:
                warn("%s is %s for %s of the time. %s", name, status, percent(share), remedy)


def _print_events(result: Replay) -> None:
    print_table(
        ["drive", ">time", "sensor", "event", ">difference"],
        [(d.name, f"{e.time:.1f}", e.sensor, e.event, number(e.difference)) for d in result.drives for e in d.events],
    )


def _print_comparison(result: Replay) -> None:
    rows = []
    for name, own in result.comparison.items():
        figures = own.rmse, own.other_rmse, own.rms_difference, own.max_difference
        rows.append((name, *map(number, figures)))
    print_table(["sensor", ">error", ">the other's", ">rms difference", ">largest"], rows)


def _print_stress(result: Replay) -> None:
    effects = result.stress
    unseen = [effect for effect in effects if effect.outcome == "unseen"]
    shown = unseen[:_UNSEEN_FAULTS] + effects[len(unseen) :][:_SEEN_FAULTS]
    rows = []
    for e in shown:
        figures = number(e.rmse), number(e.ratio, digits=2), percent(e.misleading)
        rows.append((e.sensor, e.input, f"{e.fault} {e.size}", *figures, e.outcome))
    print_table(["sensor", "input", "fault", ">error", ">times", ">ok but outside", "outcome"], rows)
    say(summary(effects) + (" --json and --report have all." if len(shown) < len(effects) else ""))


def _print_requirements(result: Replay) -> None:
    rows = []
    for r in result.requirements:
        drives = f"{r.evidence.drives_met} of {r.evidence.drives}"
        shown = r.evidence.shown_for
        rows.append((r.outcome, r.sensor, r.requirement, share_text(r.share), r.margin_text, drives, shown))
    print_table(["outcome", "sensor", "requirement", ">holds", ">margin", ">drives", ">shown for"], rows)
    say("Evidence counts unseen drives: 'shown for' is the least share of such drives that meet it, at 95% confidence.")
    for r in result.requirements:
        if r.failing_drives:
            drives = listed([f"{name} ({share_text(share)})" for name, share in r.failing_drives.items()], 3)
            say(f"'{r.requirement}' of {r.sensor} is not met in {drives}.")
