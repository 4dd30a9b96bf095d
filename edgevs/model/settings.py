"""What can be set about a model and its training, and the named presets."""

import logging
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.ticks.history import MAX_REACH, Count, Window

log = logging.getLogger("edgevs")

TOKEN = 16  # the width of an input's token in the compact transformer
Architecture = Literal["compact", "full", "streaming"]
Share = Annotated[float, Meta(ge=0, le=1)]
Few = Annotated[int, Meta(ge=1, le=64)]
Size = Annotated[int, Meta(ge=2, le=4096)]


@dataclass(frozen=True)
class Settings:
    """docs/training.md says what each does, and docs/method.md why the defaults are what they are."""

    # The model.
    compact: bool = True
    patch: Annotated[int, Meta(ge=1, le=256)] = 6
    cycles: Few = 1
    lead: Annotated[int, Meta(ge=0, le=256)] = 0
    width: Size = 32
    hidden: Size = 64
    layers: Few = 1
    heads: Few = 1
    feedback: bool = False
    streaming: bool = False
    variate_embeddings: bool = True
    # Additions to the paper's model.
    spans: tuple[Count, ...] = (9, 12, 18, 24, 36, 48, 96, 192)
    coast: Annotated[int, Meta(ge=0, le=MAX_REACH)] = 0
    changes: bool = True
    input_gains: bool = True
    gated: bool = True
    # The compact transformer's state.
    state: Annotated[int, Meta(ge=0, le=1024)] = 32
    stride: Count = 12
    horizon: Annotated[int, Meta(ge=4, le=4096)] = 32
    modes: Annotated[int, Meta(ge=0, le=256)] = 8
    # The inputs.
    search: Literal["mixed", "relevance", "correlation", "random", "none"] = "relevance"
    max_inputs: Annotated[int, Meta(ge=1, le=4096)] = 12
    threshold: Share = 0.0
    rates: bool = True
    drop_harmful: bool = True
    # Training.
    steps: Annotated[int, Meta(ge=1, le=10**9)] | None = None
    folds: Annotated[int, Meta(ge=1, le=4)] = 1
    batch: Annotated[int, Meta(ge=1, le=65_536)] = 1024
    sensors_per_step: Annotated[int, Meta(ge=1, le=4096)] = 8
    shared_pass: bool = False
    learning_rate: Annotated[float, Meta(gt=0, le=1)] = 0.01
    relevance_boost: Annotated[float, Meta(gt=0, le=1000)] = 2.0
    dropout: Share = 0.0
    weight_decay: Annotated[float, Meta(ge=0, le=10)] = 0.05
    loss: Literal["balanced", "mse"] = "balanced"
    newest_weight: Share = 1.0
    missing_inputs: Share = 0.15
    input_dropout: Share = 0.35
    muon: bool = True
    averaging: bool = True
    finetune: Share = 0.2
    final_fit: bool = True
    transfer: Literal["frozen", "tuned"] = "frozen"
    coverage: Annotated[float, Meta(ge=0.5, le=0.999)] = 0.9
    seed: Annotated[int, Meta(ge=0, lt=2**32)] = 0

    def __post_init__(self) -> None:
        if self.width % self.heads or self.width % 2:
            raise ValueError("width must be even, and a multiple of heads")
        if self.lead > self.patch:
            raise ValueError(f"lead is at most the patch length, {self.patch}; raise that with --set patch={self.lead}")
        if self.feedback and self.cycles < 2:
            raise ValueError("feedback needs at least 2 cycles")
        if self.is_streaming:
            object.__setattr__(self, "stride", self.patch)

    @property
    def is_streaming(self) -> bool:
        """Whether a reading is one cycle, on what earlier ones kept. Otherwise it runs them all anew."""
        return self.streaming and self.cycles > 1

    @property
    def cycles_in_window(self) -> int:
        return 1 if self.is_streaming else self.cycles

    @property
    def window(self) -> Window:
        return Window(self.cycles_in_window * self.patch, self.spans, self.coast)

    @property
    def needs_full_transformer(self) -> list[str]:
        """The settings whose values the compact transformer cannot have."""
        needs = {
            "cycles": self.cycles > 1,
            "shared_pass": self.shared_pass,
            "newest_weight": self.newest_weight != 1,
            "heads": TOKEN % self.heads != 0,
        }
        return [name for name, is_needed in needs.items() if is_needed]

    @property
    def architecture(self) -> Architecture:
        if self.is_streaming:
            return "streaming"
        return "compact" if self.compact and not self.needs_full_transformer else "full"

    @property
    def has_state(self) -> bool:
        return self.architecture == "streaming" or (self.architecture == "compact" and self.state > 0)


# These shape the weights or what they read, so a model that is added to keeps them.
_NAMES = [field.name for field in fields(Settings)]
STRUCTURE = (*_NAMES[: _NAMES.index("search")], "shared_pass", "architecture", "coverage")

_PAPER = Settings(
    compact=False,
    state=0,
    sensors_per_step=4,
    patch=32,
    cycles=6,
    lead=32,
    width=512,
    hidden=512,
    layers=4,
    heads=4,
    feedback=True,
    streaming=True,
    horizon=24,
    spans=(),
    changes=False,
    input_gains=False,
    gated=False,
    search="none",
    max_inputs=38,
    rates=False,
    drop_harmful=False,
    batch=384,
    shared_pass=True,
    learning_rate=1e-4,
    relevance_boost=1.0,
    weight_decay=0.0,
    loss="mse",
    newest_weight=0.0,
    missing_inputs=0.0,
    input_dropout=0.0,
    muon=False,
    averaging=False,
    final_fit=False,
)
_PLAIN = replace(
    _PAPER,
    patch=8,
    cycles=4,
    lead=0,
    width=32,
    hidden=64,
    layers=2,
    heads=2,
    horizon=16,
    search="relevance",
    max_inputs=8,
    batch=512,
    shared_pass=False,
    learning_rate=5e-3,
    finetune=1.0,
)
_FEEDBACK = Settings(
    compact=False,
    cycles=3,
    heads=4,
    feedback=True,
    streaming=True,
    spans=(3, 12, 48, 192, 768),
    state=0,
    horizon=16,
    search="mixed",
    max_inputs=16,
    batch=512,
    sensors_per_step=4,
    learning_rate=0.012,
    relevance_boost=15.0,
    newest_weight=0.5,
)
PRESETS = {
    "default": Settings(),
    "feedback": _FEEDBACK,
    "large": Settings(width=96, hidden=192, layers=2, state=64, batch=4096, learning_rate=4e-3),
    "paper": _PAPER,
    "plain": _PLAIN,
}


def preset(name: str) -> Settings:
    if name not in PRESETS:
        raise EdgevsError(f"there is no preset '{name}'. Choose {', '.join(PRESETS)}")
    return PRESETS[name]


def changed(settings: Settings, changes: dict[str, Any]) -> Settings:
    """Checked, and with text from a command line converted."""
    if unknown := [name for name in changes if name not in _NAMES]:
        raise EdgevsError(f"there is no setting '{unknown[0]}'. The settings are: {', '.join(_NAMES)}")
    if isinstance(changes.get("spans"), str):
        changes = changes | {"spans": [span for span in changes["spans"].split(",") if span]}
    try:
        result = msgspec.convert(vars(settings) | changes, Settings, strict=False)
    except msgspec.ValidationError as error:
        problem, _, name = first_line(error).replace("`", "").partition(" - at $.")
        subject = f"{name} cannot be {changes[name]!r}" if name in changes else "the settings do not fit"
        raise EdgevsError(f"{subject}: {problem}") from error
    if result.is_streaming and str(changes.get("stride", result.patch)) != str(result.patch):
        raise EdgevsError("a model that streams its cycles steps once a patch. Set patch, and leave stride out")
    if settings.architecture == "compact" and result.compact and (causes := result.needs_full_transformer):
        log.warning(
            "%s=%s needs the full transformer, which is slower than the default and lacks its memory",
            causes[0],
            getattr(result, causes[0]),
        )
    return result
