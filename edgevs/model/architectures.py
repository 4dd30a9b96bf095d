"""The transformers by name. `base.py` says what each provides."""

from edgevs.model.base import SensorModel
from edgevs.model.compact import CompactTransformer
from edgevs.model.compact.ringing import RingingTransformer
from edgevs.model.settings import Architecture, Settings
from edgevs.model.streaming import StreamingTransformer
from edgevs.model.transformer import Transformer

ARCHITECTURES: dict[Architecture, type[SensorModel]] = {
    "compact": CompactTransformer,
    "full": Transformer,
    "streaming": StreamingTransformer,
}


def architecture_of(settings: Settings) -> type[SensorModel]:
    return ARCHITECTURES[settings.architecture]


def ringing_architecture_of(settings: Settings) -> type[SensorModel] | None:
    """What trains the sensors that ring, if these settings allow any."""
    return RingingTransformer if settings.architecture == "compact" and settings.modes and settings.state else None
