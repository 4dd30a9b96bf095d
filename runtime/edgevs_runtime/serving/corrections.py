"""Which corrections are refused, and why."""

import math
from numbers import Real

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle


def why_not_correctable(bundle: Bundle, sensor: str) -> str | None:
    graph = bundle.levels(sensor)[0]
    if any(output.sensor == sensor and output.correction for output in graph.outputs):
        return None
    if bundle.manifest.sensors[sensor].recovery is None:
        return "it was trained by a release before 1.2. Train and export it again"
    if bundle.manifest.lead:
        return "it is a forecast, and a measurement tells the present. Train it without a lead"
    if graph.memory is None:
        return "it follows from its inputs alone, and carries no state to put right. Use it as it is"
    return "its kind of state takes no measurement. Use it as it is"


def check_correctable(bundle: Bundle, sensor: str) -> None:
    if reason := why_not_correctable(bundle, sensor):
        raise EdgevsError(f"{sensor} of {bundle.path} cannot be corrected: {reason}")


def on_model_scale(bundle: Bundle, sensor: str, value: object) -> float:
    """A measured value, if it can be believed."""
    entry, spec = bundle.manifest.sensors[sensor], bundle.manifest.spec
    if not isinstance(value, Real) or not -math.inf < float(value) < math.inf:
        raise EdgevsError(
            f"the correction of {sensor} to {value!s:.40} is refused: it is not a finite number. Give one"
        )
    refused = f"the correction of {sensor} to {float(value):g} is refused"
    valid = spec and spec.of(sensor).valid
    if valid and not valid[0] <= float(value) <= valid[1]:
        raise EdgevsError(f"{refused}: by the spec, {valid[0]:g} to {valid[1]:g} is valid. Check the measurement")
    scaled = float(entry.classes.on_model_scale(float(value))) if entry.classes else float(value)
    if not entry.limits.low <= scaled <= entry.limits.high:
        accepted = f"{entry.limits.low:.4g} to {entry.limits.high:.4g} {entry.signal.unit}".rstrip()
        raise EdgevsError(f"{refused}: that is far outside what training saw. Check its unit; {accepted} is accepted")
    return scaled
