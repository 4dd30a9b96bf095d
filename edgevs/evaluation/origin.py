"""`provenance`: from a bundle or a model back to all that it was made from."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from edgevs.model.card import Card, read_card
from edgevs_runtime.bundle.folder import MANIFEST, Bundle
from edgevs_runtime.bundle.provenance import Provenance, Training
from edgevs_runtime.bundle.spec import Spec


@dataclass(frozen=True)
class Origin:
    """What a release before 1.2 made has its own fingerprint, and no more."""

    trainings: list[Training]  # the model's own, then those of the models that it came from
    spec: str  # its text
    bundle: str = ""  # its fingerprint, which is in every binary built from it; empty for a model
    export_version: str = ""
    export_options: dict[str, Any] = field(default_factory=dict)

    def as_dict(self) -> dict[str, object]:
        return asdict(self)


def is_bundle(path: str | Path) -> bool:
    return Path(path, MANIFEST).exists()


def provenance(path: str | Path = "bundle") -> Origin:
    """The fingerprints, versions, options, spec and files behind a bundle or a model."""
    if Path(path).is_dir() and not is_bundle(path):
        return origin_of(read_card(path))
    bundle = Bundle(path)
    known, spec = bundle.manifest.provenance or Provenance(), bundle.manifest.spec or Spec()
    return Origin(known.trainings, spec.text, bundle.fingerprint, known.export_version, known.export_options)


def origin_of(card: Card) -> Origin:
    return Origin(card.lineage, card.spec.text if card.spec else "")
