"""What a training is asked to do, checked against the data."""

import logging
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from edgevs.data.amended import with_derived
from edgevs.data.corpus import Corpus
from edgevs.data.examples import ExampleSource
from edgevs.data.limits import limits_of_operands, measure_limits
from edgevs.data.splitting import Split, split
from edgevs.evaluation.inheritance import Parent, widened
from edgevs.model.card import Card
from edgevs.model.settings import Settings
from edgevs.training.knowledge import with_clean_truths
from edgevs.training.request import Request
from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.ticks.derived import operands_of
from edgevs_runtime.ticks.expressions import quoted
from edgevs_runtime.ticks.history import Limits

log = logging.getLogger("edgevs")
FEWEST_TRUTHS = 10
_FEWEST_STEPS = 100  # that a float32 must tell apart within a signal's range


@dataclass(frozen=True)
class Problem:
    source: ExampleSource  # with every candidate as a signal
    split: Split
    together: list[list[str]]
    included: dict[str, list[str]]
    withheld: dict[str, list[str]] = field(default_factory=dict)  # by sensor: the candidates that it may not have
    operands: dict[str, Limits] = field(default_factory=dict)  # of the derived candidates
    parents: dict[str, Parent] = field(default_factory=dict)  # of the sensors that go on learning

    def candidates(self, sensor: str) -> list[str]:
        withheld = set(self.withheld.get(sensor, []))
        return [name for name in self.source.signals if name not in withheld]

    def sources_by_candidates(self) -> list[ExampleSource]:
        """One for each set of sensors that have the same candidates, with only those."""
        groups: dict[tuple[str, ...], dict[str, Limits]] = {}
        for sensor, limits in self.source.sensors.items():
            groups.setdefault(tuple(self.candidates(sensor)), {})[sensor] = limits
        return [replace(self.source.with_signals(names), sensors=sensors) for names, sensors in groups.items()]

    def inputs(self, names: Iterable[str]) -> dict[str, Input]:
        """These candidates as a model describes them, with the operands of the derived ones."""
        corpus, limits = self.source.corpus, {**self.operands, **self.source.signals}
        own = list(names)
        operands = [operand for name in own for operand in operands_of(corpus.formulas.get(name, ""))]
        return {
            name: Input(corpus.signals[name], limits[name], corpus.formulas.get(name, "")) for name in own + operands
        }

    def required(self, sensor: str) -> list[str]:
        return self.included.get(sensor, [])

    def with_sensors(self, sensors: list[str]) -> "Problem":
        source = replace(self.source, sensors={name: self.source.sensors[name] for name in sensors})
        return replace(self, source=source, together=[group for group in self.together if set(group) <= set(sensors)])

    def under(self, settings: Settings) -> "Problem":
        """With the windows that these settings read."""
        return replace(self, source=replace(self.source, window=settings.window, lead=settings.lead))


def pose(corpus: Corpus, request: Request, settings: Settings, base: Card | None) -> Problem:
    """The stored data's split, and the signals that are fit to be inputs."""
    names = [sensor.name for sensor in request.sensors]
    earlier = {name: card.sensor.classes for name, card in base.sensors.items() if card.sensor.classes} if base else {}
    corpus = with_clean_truths(corpus, names, earlier)
    for sensor in request.sensors:
        profile = corpus.profile(sensor.name)
        if not profile.samples:
            raise EdgevsError(
                f"{sensor.name} never appears with a valid value. Choose among those that edgevs inspect lists"
            )
        if profile.low == profile.high:
            raise EdgevsError(
                f"{sensor.name} never changes (it is always {profile.low:g}), so there is nothing to learn. "
                f"Add drives in which it does"
            )
    parts = split(corpus, names, settings.window.ticks + settings.lead)
    sensors = measure_limits(corpus, parts.training, names, as_rates=False)
    if flat := [name for name in names if name not in sensors]:
        raise EdgevsError(
            f"{flat[0]} changes only in the part that is held out for validation. Add drives in which it changes"
        )
    for name in (name for name, limits in sensors.items() if _is_too_fine(limits)):
        raise EdgevsError(
            f"{name} {_too_fine(sensors[name])}. Take that offset off in the file or the database, and train again"
        )
    parents = {name: Parent(base.sensors[name]) for name in names if name in base.sensors} if base else {}
    sensors |= {name: widened(parent.card.sensor.limits, sensors[name]) for name, parent in parents.items()}
    corpus, signals, operands = _candidates(corpus, request, parts, settings, base)
    log.info(
        "%s, %s, %s; validating on %s",
        counted(len(corpus.drives), "drive"),
        counted(sum(map(len, corpus.drives)), "tick"),
        counted(len(signals), "candidate input"),
        parts.description,
    )
    source = ExampleSource(corpus, settings.window, settings.lead, signals, sensors)
    for stretches, part in ((parts.training, "training"), (parts.validation, "validation")):
        if scarce := source.sensors_with_fewer_truths(stretches, FEWEST_TRUTHS):
            raise EdgevsError(
                f"{scarce[0]} has fewer than {FEWEST_TRUTHS} values in the {part} part. Record it for longer"
            )
    for name, count in source.spikes(parts.validation).items():
        if count:
            log.warning("%s: validation leaves out %s as brief corrupt spikes", name, counted(count, "tick"))
    return Problem(source, parts, request.together, request.included, request.withheld, operands, parents)


def _candidates(
    corpus: Corpus, request: Request, parts: Split, settings: Settings, base: Card | None
) -> tuple[Corpus, dict[str, Limits], dict[str, Limits]]:
    """The corpus with the derived signals' values, and the limits of the candidates and of their operands."""
    is_tuned = settings.transfer == "tuned"
    derived = [signal.name for signal in request.allowed if signal.name in corpus.formulas]
    read = list(dict.fromkeys(operand for name in derived for operand in operands_of(corpus.formulas[name])))
    operands = _inheriting(
        limits_of_operands(corpus, parts.training, read, settings.rates), corpus, read, base, is_tuned
    )
    corpus = with_derived(corpus, derived, operands)
    useless = ("absent", "constant", "counter", "checksum")
    fit = [signal.name for signal in request.allowed if corpus.profile(signal.name).kind(signal) not in useless]
    signals = _without_too_fine(measure_limits(corpus, parts.training, fit, settings.rates), request, read)
    signals = _inheriting(signals, corpus, fit, base, is_tuned)
    signals |= {name: limits for name, limits in operands.items() if name in signals}  # as the formulas had them
    _check_included(corpus, request, signals)
    for name in (name for name in derived if name not in signals):
        cause = _why_useless(corpus, name)
        log.warning("%s, line %d: %s %s, so it is no input", corpus.spec.file, corpus.spec.lines[name], name, cause)
    for sensor in (name for name, withheld in request.withheld.items() if set(signals) <= set(withheld)):
        lines = corpus.spec.of(sensor).lines
        raise EdgevsError(
            f"{corpus.spec.file}, line {lines.get('only') or lines['exclude']}: no signal that changes is left as an "
            f"input of {sensor}. Allow more"
        )
    if not signals:
        raise EdgevsError(
            "no signal is left as an input: all are sensors, excluded, constant, counters or checksums. Exclude fewer"
        )
    return corpus, signals, operands


def _is_too_fine(limits: Limits) -> bool:
    """Windows, truths and graphs are in float32. The limits are twice as wide as the values."""
    step = float(np.spacing(np.float32(max(abs(limits.low), abs(limits.high)))))
    return (limits.high - limits.low) / 2 < _FEWEST_STEPS * step


def _offset(limits: Limits) -> str:
    digits = -math.floor(math.log10(limits.high - limits.low))
    return f"{round((limits.low + limits.high) / 2, digits):.15g}"


def _too_fine(limits: Limits) -> str:
    reach = (limits.high - limits.low) / 4
    return f"varies by only ±{reach:.2g} around {_offset(limits)}, which a model's 32-bit numbers cannot resolve"


def _without_too_fine(signals: dict[str, Limits], request: Request, operands: list[str]) -> dict[str, Limits]:
    too_fine = {name: limits for name, limits in signals.items() if _is_too_fine(limits)}
    for name, limits in too_fine.items():
        formula = f"{quoted(name)} - {_offset(limits)}"
        problem = f'{name} {_too_fine(limits)}, so it is no input. To use it, derive "{formula}" in a --spec'
        if any(name in own for own in request.included.values()):
            raise EdgevsError(problem)
        if name not in operands:
            log.warning("%s", problem)
    return {name: limits for name, limits in signals.items() if name not in too_fine}


def _check_included(corpus: Corpus, request: Request, usable: Collection[str]) -> None:
    for sensor, names in request.included.items():
        for name in (name for name in names if name not in usable):
            own = corpus.spec.of(sensor)
            in_spec = name in own.include and f"{corpus.spec.file}, line {own.lines['include']}: include: {name}"
            subject = in_spec or f"--include {sensor}={name}: it"
            raise EdgevsError(f"{subject} {_why_useless(corpus, name)}, so nothing can be learnt from it. Leave it out")


def _why_useless(corpus: Corpus, name: str) -> str:
    causes = {"absent": "never appears with a valid value", "counter": "is a counter", "checksum": "is a checksum"}
    return causes.get(corpus.profile(name).kind(corpus.signals[name]), "never changes in the drives that train")


def _inheriting(
    measured: dict[str, Limits], corpus: Corpus, names: list[str], base: Card | None, is_tuned: bool
) -> dict[str, Limits]:
    """Signals that the earlier model reads stay as it knows them. If it goes on learning, their limits can widen."""
    shared = {name: base.inputs[name] for name in names if name in base.inputs} if base else {}
    for name, entry in shared.items():
        ours, theirs = corpus.signals[name].layout, entry.signal.layout
        if ours and theirs and not ours.reads_like(theirs):
            raise EdgevsError(
                f"{name} is laid out differently than when the model was trained. Use the same database, or train anew"
            )
    own = measured if is_tuned else {}
    return measured | {name: widened(entry.limits, own.get(name)) for name, entry in shared.items()}
