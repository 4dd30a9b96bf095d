"""The report of `explain`."""

from pathlib import Path

from edgevs.evaluation.advice import headline
from edgevs.evaluation.explanation import Explanation, warnings_about
from edgevs.reports.pages import write_page

_MAP_SENSORS, _MAP_SIGNALS = 32, 60


def write_model_report(explanation: Explanation, model: Path, path: Path) -> None:
    shown = dict(list(explanation.sensors.items())[:_MAP_SENSORS])
    inputs = [{signal.name: signal.relevance for signal in sensor.inputs} for sensor in shown.values()]
    relevances = [own | sensor.runners_up for own, sensor in zip(inputs, shown.values(), strict=True)]
    best = {name: max((own.get(name, 0.0), -n) for n, own in enumerate(relevances)) for own in inputs for name in own}
    leading = sorted(best, key=lambda name: -best[name][0])[:_MAP_SIGNALS]
    rows = [
        (name, [(own.get(name), name in used) for own, used in zip(relevances, inputs, strict=True)])
        for name in sorted(
            leading, key=lambda name: (-best[name][1], -best[name][0])
        )  # under the sensor that needs it most
    ]
    warnings = {name: warnings_about(name, sensor) for name, sensor in explanation.sensors.items()}
    is_cut = len(shown) < len(explanation.sensors) or len(leading) < len(best)
    write_page(
        "model.html",
        path,
        model=model,
        explanation=explanation,
        map_sensors=list(shown),
        map_rows=rows,
        map_is_cut=is_cut,
        warnings=warnings,
        headline=headline,
    )
