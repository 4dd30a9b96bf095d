"""A daemon's overview as lines of text that fit a terminal of any width."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.text import Text

from edgevs_runtime.base.errors import counted
from edgevs_runtime.daemon.control.overview import TRACE_SECONDS, ChannelOverview, Overview, SensorOverview

BLOCKS, ASCII_BLOCKS = "▁▂▃▄▅▆▇█", "_.,-=+*#"
_GAP = "  "
_SHORTEST_TRACE, _LONGEST_TRACE = 12, 120
_SHORTEST_NAME = 12
_ROOMY = 80  # from this width on, columns are wide enough not to shift as their values change
_STEADY_WIDTHS = {"value": 7, "interval": 8, "status": 12, "range": 14}
_GOOD, _DOUBTFUL, _BAD = "green", "yellow", "bold red"
_STATUS_STYLES = {"ok": _GOOD, "warming_up": "cyan", "out_of_range": _DOUBTFUL, "degraded": _DOUBTFUL}
_CHANNEL_STYLES = {"up": _GOOD, "silent": _DOUBTFUL, "errors": _DOUBTFUL}


class _Column(NamedTuple):
    title: str
    cells: list[Text]  # two for each sensor: its estimate's, and its physical sensor's
    is_number: bool = False
    least_width: int = 0

    @property
    def width(self) -> int:
        return max(self.least_width, cell_len(self.title), *(cell.cell_len for cell in self.cells))


class Screen(NamedTuple):
    head: list[Text]
    sensors: list[list[Text]]  # the lines of each


def lay_out(overview: Overview, width: int, blocks: str = BLOCKS) -> Screen:
    head = _wrapped(_about_the_loop(overview, width), width)
    for channel in overview.channels:
        head += _wrapped(_about_a_channel(channel), width)
    head += _wrapped(_about_the_outputs(overview), width)
    if not overview.sensors:
        return Screen([*head, Text(), Text("No sensor is being served. Add one: edgevs sensor add NAME")], [])
    titles, sensors = _sensor_table(overview.sensors, width, blocks)
    return Screen([*head, Text(), titles], sensors)


def _text(content: str, style: str = "") -> Text:
    """Names come from users' files, and must not steer the terminal."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", content), style)


def _wrapped(parts: Sequence[Text], width: int, gap: str = _GAP) -> list[Text]:
    """Lines that break only between the parts."""
    lines: list[Text] = []
    for part in parts:
        if lines and lines[-1].cell_len + len(gap) + part.cell_len <= width:
            lines[-1] = Text.assemble(lines[-1], gap, part)
        else:
            lines.append(Text.assemble(_GAP if lines else "", part))
    return lines


def _counts(troubles: dict[str, int]) -> list[Text]:
    return [Text(counted(number, noun), _DOUBTFUL) for noun, number in troubles.items() if number]


def _about_the_loop(overview: Overview, width: int) -> list[Text]:
    minutes, seconds = divmod(int(overview.uptime), 60)
    bundle = _shortened(_text(overview.bundle, "bold"), width)
    parts = [
        bundle,
        Text(f"running for {minutes // 60}:{minutes % 60:02}:{seconds:02}"),
        Text(f"ticks in {overview.served_by}"),
    ]
    troubles = {
        "late tick": overview.late_ticks,
        "skipped tick": overview.skipped_ticks,
        "engine error": overview.engine_errors,
    }
    parts += _counts(troubles)
    if overview.cost_level:
        parts.append(Text(f"overloaded: cost level {overview.cost_level}", _BAD))
    return parts


def _about_a_channel(channel: ChannelOverview) -> list[Text]:
    state = Text(channel.state, _CHANNEL_STYLES.get(channel.state, _BAD))
    troubles = {
        "error frame": channel.error_frames,
        "dropped frame": channel.dropped_frames,
        "rejected frame": channel.rejected_frames,
    }
    name = Text.assemble(_text(channel.name, "bold"), " ", state)
    return [name, Text(f"{channel.frame_rate:,.0f} frames/s"), *(_counts(troubles) or [Text("no errors", "dim")])]


def _about_the_outputs(overview: Overview) -> list[Text]:
    parts = []
    for output in overview.outputs:
        state = Text("ok", _GOOD) if output.is_working else Text("failing", _BAD)
        lost = Text(f" ({output.lost:,} lost)" if output.lost else "", _DOUBTFUL)
        parts.append(Text.assemble(output.name, " ", state, lost))
    return [Text("outputs", "bold"), *parts] if parts else []


def _sensor_table(sensors: Sequence[SensorOverview], width: int, blocks: str) -> tuple[Text, list[list[Text]]]:
    """Where it is narrow, the less needed columns go, and then the trace moves to a line of its own."""
    columns = _columns(sensors)
    if width >= _ROOMY:
        columns |= {title: columns[title]._replace(least_width=least) for title, least in _STEADY_WIDTHS.items()}

    def room() -> int:
        return width - sum(column.width + len(_GAP) for column in columns.values())

    for title in ("Hz", "range"):
        if room() < 2 * _SHORTEST_TRACE:
            del columns[title]
    if room() < _SHORTEST_TRACE and len({_short_name(sensor) for sensor in sensors}) == len(sensors):
        columns["sensor"] = _column(sensors, "sensor", lambda s: _text(_short_name(s), "bold"), _physical_label)
    if room() + len(_GAP) + max(0, columns["sensor"].width - _SHORTEST_NAME) < 0:
        del columns["unit"]
    name_width = max(min(_SHORTEST_NAME // 2, width), columns["sensor"].width + min(0, room() + len(_GAP)))
    columns["sensor"] = columns["sensor"]._replace(cells=[_shortened(c, name_width) for c in columns["sensor"].cells])
    is_trace_beside = room() >= _SHORTEST_TRACE
    trace_width = max(1, min(_LONGEST_TRACE, room() if is_trace_beside else width - len(_GAP)))
    titles = _row(columns, [Text(title) for title in columns])
    titles.append(_GAP + "last minute" if is_trace_beside else "")
    titles.stylize("dim")
    lines_by_sensor = []
    for index, sensor in enumerate(sensors):
        lines = []
        for side, trace in enumerate(_traces(sensor, trace_width, blocks)):
            row = _row(columns, [column.cells[2 * index + side] for column in columns.values()])
            lines += [Text.assemble(row, _GAP, trace)] if is_trace_beside else [row, Text.assemble(_GAP, trace)]
        lines_by_sensor.append(lines + _fault_lines(sensor, width))
    return titles, lines_by_sensor


def _column(
    sensors: Sequence[SensorOverview],
    title: str,
    of_estimate: Callable[[SensorOverview], Text],
    of_physical: Callable[[SensorOverview], Text] = lambda _: Text(),
    is_number: bool = False,
) -> _Column:
    cells = []
    for sensor in sensors:
        cells += [of_estimate(sensor), of_physical(sensor) if sensor.is_watched else Text()]
    return _Column(title, cells, is_number)


def _columns(sensors: Sequence[SensorOverview]) -> dict[str, _Column]:
    columns = [
        _column(sensors, "sensor", lambda s: _text(s.name, "bold"), _physical_label),
        _column(sensors, "value", _value, lambda s: Text(_number(s.physical, s), "magenta"), is_number=True),
        _column(sensors, "interval", _interval),
        _column(sensors, "unit", lambda s: _text(s.unit[:10])),
        _column(sensors, "status", lambda s: Text(s.status, _STATUS_STYLES.get(s.status, _BAD)), _alarm),
        _column(sensors, "Hz", lambda s: Text(f"{s.rate:.3g}"), is_number=True),
        _column(sensors, "range", _range),
    ]
    return {column.title: column for column in columns}


def _row(columns: dict[str, _Column], cells: Sequence[Text]) -> Text:
    padded = []
    for column, cell in zip(columns.values(), cells, strict=True):
        padding = " " * (column.width - cell.cell_len)
        padded.append(Text.assemble(padding, cell) if column.is_number else Text.assemble(cell, padding))
    return Text(_GAP).join(padded)


def _short_name(sensor: SensorOverview) -> str:
    return sensor.name.rpartition(".")[2] or sensor.name


def _shortened(name: Text, width: int) -> Text:
    """Names tend to differ at their ends, so the middle goes."""
    if name.cell_len <= width:
        return name
    front, back = name.plain[: width // 3], name.plain[width // 3 :]
    while back and cell_len(front + back) >= width:
        back = back[1:]
    return Text(f"{front}~{back}", name.style)


def _physical_label(_: SensorOverview) -> Text:
    return Text("  physical", "magenta")


def _half_width(sensor: SensorOverview) -> float | None:
    if sensor.value is None or sensor.high is None or sensor.low is None:
        return None
    return max(sensor.high - sensor.value, sensor.value - sensor.low)  # bounds may have cut one side


def _number(value: float | None, sensor: SensorOverview) -> str:
    """To the second digit of the sensor's interval, since further ones mean nothing."""
    if value is None:
        return "-"
    half_width = _half_width(sensor)
    if not half_width or not 1e-6 < half_width < 1e9 or abs(value) >= 1e10:
        return f"{value:.5g}"
    decimals = max(0, 1 - math.floor(math.log10(half_width)))
    return f"{round(value, decimals) + 0.0:.{decimals}f}"  # adding 0 takes the sign from -0


def _value(sensor: SensorOverview) -> Text:
    return _text(sensor.label or _number(sensor.value, sensor), "bold" if sensor.status == "ok" else "")


def _interval(sensor: SensorOverview) -> Text:
    half_width = _half_width(sensor)
    return Text("" if half_width is None else f"+/- {_number(half_width, sensor)}")


def _alarm(sensor: SensorOverview) -> Text:
    if sensor.alarm:
        return Text(sensor.alarm, _BAD)
    return Text("silent", _DOUBTFUL) if sensor.physical is None else Text("no alarm", "dim")


def _extremes(sensor: SensorOverview) -> tuple[float, float] | None:
    recent = [pair for ago, *pair in sensor.trace if ago <= TRACE_SECONDS]
    values = [value for pair in recent for value in pair if value is not None]
    return (min(values), max(values)) if values else None


def _range(sensor: SensorOverview) -> Text:
    extremes = _extremes(sensor)
    return Text(" to ".join(_number(value, sensor) for value in extremes) if extremes else "", "dim")


def _traces(sensor: SensorOverview, width: int, blocks: str) -> list[Text]:
    """The estimate's, and if it is watched the physical sensor's, on one scale."""
    low, high = _extremes(sensor) or (sensor.value or 0.0, sensor.value or 0.0)
    # The scale is at least as tall as the interval, so that noise on a steady value does not look like events.
    span = max(high - low, 2 * (_half_width(sensor) or 0), 1e-30)
    centred = (low + high - span) / 2 + span / len(blocks) / 2  # within a block, not on the edge between two
    bottom = min(centred, low)
    longest_hold = 1 + 1.5 / sensor.rate  # seconds

    def block(value: float | None) -> str:
        if value is None:
            return " "
        return blocks[min(max(int((value - bottom) / span * len(blocks)), 0), len(blocks) - 1)]

    estimates, physicals = "", ""
    for column in range(width):
        moment = TRACE_SECONDS * (width - 1 - column) / width  # seconds ago
        held = [point for point in sensor.trace if moment <= max(point[0], 0) <= moment + longest_hold]
        _, estimate, physical = held[-1] if held else (0, None, None)
        estimates += block(estimate)
        physicals += block(physical)
    traces = [Text(estimates, "blue"), Text(physicals, "magenta")]
    return traces if sensor.is_watched else traces[:1]


def _fault_lines(sensor: SensorOverview, width: int) -> list[Text]:
    if not sensor.faults:
        return []
    names = [f"{name}," for name in sensor.faults[:-1]] + sensor.faults[-1:]
    lines = _wrapped([Text("  at fault:"), *map(_text, names)], width, " ")
    if len(lines) > 2:  # one lost bus must not push all other sensors off the screen
        shown = lines[0].plain.count(",")
        lines = [lines[0], Text(f"  and {len(names) - shown} more" if shown else f"  {len(names)} inputs")]
    return [Text(line.plain, _DOUBTFUL) for line in lines]
