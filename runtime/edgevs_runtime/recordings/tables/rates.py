"""Which of the sampling rates that an instrument's file states is each channel's."""

from edgevs_runtime.recordings.instruments.channels import Recording
from edgevs_runtime.recordings.tables.preamble import stated_step

Scope = tuple[str, ...]


class Rates:
    """A rate holds for its group or struct, or for the channel beside it that it names, as `Fs_Torque` does."""

    def __init__(self, recording: Recording) -> None:
        names: dict[Scope, list[str]] = {}
        for channel in recording.channels:
            names.setdefault(channel.path[:-1], []).append(channel.path[-1])
        self._steps: dict[Scope, set[float]] = {}  # in seconds
        is_for_some = False
        for scope, key, value in recording.settings:
            if step := stated_step([(key, value)]):
                self._steps.setdefault(scope, set()).add(step)
                continue
            for name in names.get(scope, []):
                rest = key.removeprefix(name) if key.startswith(name) else key.removesuffix(name)
                if rest != key and (step := stated_step([(rest, value)])):
                    self._steps.setdefault((*scope, name), set()).add(step)
                    is_for_some = True
        steps = set[float]().union(*self._steps.values())
        self.differ = len(steps) > 1 or is_for_some
        self.common_step = steps.pop() if steps and not self.differ else None

    def step_of(self, path: Scope, depth: int) -> float | None:
        """As the group at this depth of the channel's path states it. None if it states none, or several."""
        is_innermost = depth == len(path) - 1
        steps = (is_innermost and self._steps.get(path)) or self._steps.get(path[:depth], set())
        return next(iter(steps)) if len(steps) == 1 else None
