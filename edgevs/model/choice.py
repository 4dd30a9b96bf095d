"""Which transformer some settings ask for."""

from edgevs.model.base import SensorModel
from edgevs.model.compact import CompactTransformer
from edgevs.model.settings import Settings
from edgevs.model.streaming import StreamingTransformer
from edgevs.model.transformer import Transformer
from edgevs.model.wiring import Wiring


def new_model(settings: Settings, wiring: Wiring) -> SensorModel:
    if settings.is_streaming:
        return StreamingTransformer(settings, wiring)
    return CompactTransformer(settings, wiring) if settings.is_compact else Transformer(settings, wiring)
