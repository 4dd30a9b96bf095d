"""A forecast as its whole patch: each nearer tick is served as a sensor of its own, by the same graph.

A reading's time is that of the full lead, so `Torque@-3` is the torque three ticks before that time.
"""

from dataclasses import replace

from edgevs.model.settings import Settings
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.manifest import Output, Sensor
from edgevs_runtime.bus.signals import Signal


def forecast_ticks(settings: Settings) -> int:
    if settings.lead < 2 or settings.newest_weight == 1:
        raise EdgevsError(
            "--whole-patch needs a model that learnt to forecast every tick of a patch. "
            "Train with --preset plain, feedback or paper, and a --lead of at least 2"
        )
    return settings.lead


def names_in_patch(sensor: str, ticks: int) -> list[str]:
    """In order of time. The last is the sensor itself."""
    return [*(f"{sensor}@-{back}" for back in range(ticks - 1, 0, -1)), sensor]


def outputs_in_patch(output: Output, ticks: int) -> list[Output]:
    """All have the error and the interval of the farthest tick, which is the one that was validated."""
    return [replace(output, sensor=name) for name in names_in_patch(output.sensor, ticks)]


def sensors_in_patch(sensor: Sensor, ticks: int) -> dict[str, Sensor]:
    """No physical signal has the name of a nearer tick, so those are compared with nothing."""
    *nearer, name = names_in_patch(sensor.signal.name, ticks)
    return {name: sensor} | {own: replace(sensor, signal=Signal(own, sensor.signal.unit), alarm=None) for own in nearer}
