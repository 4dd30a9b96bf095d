"""Results by signal, found by any name that the commands accept."""

from typing import Any, TypeVar

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.signals import Signal, find_signal

T = TypeVar("T")


class ByName(dict[str, T]):
    """Its keys are full names, but `Torque` finds `Shaft.Torque`."""

    def __missing__(self, name: str) -> T:
        signals = [Signal(key, message=key.partition(".")[0] if "." in key else "") for key in self]
        try:
            return self[find_signal(str(name), signals, "this result", "sensor").name]
        except EdgevsError as error:
            raise KeyError(str(error)) from None

    def __contains__(self, name: Any) -> bool:
        return self.get(name, self) is not self

    def get(self, name: str, default: Any = None) -> Any:
        try:
            return self[name]
        except KeyError:
            return default
