"""What a model keeps of its training, so that it can be traced and repeated."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import edgevs
from edgevs.data.store import content_hash
from edgevs.model.card import Card
from edgevs.training.problem import Problem
from edgevs_runtime.bundle.provenance import Training, Used
from edgevs_runtime.recordings.references.joined import JoinedDrive


def trainings_behind(
    problem: Problem, options: dict[str, Any], spec: str | Path | None, base: Card | None
) -> list[Training]:
    """This one, then those of the model that it started from."""
    own = Training("", edgevs.__version__, options, list(_files(problem, spec)))
    return [own, *(base.lineage if base else [])]


def _files(problem: Problem, spec: str | Path | None) -> Iterator[Used]:
    corpus, split = problem.source.corpus, problem.split
    parts = {"training": {s.drive for s in split.training}, "validation": {s.drive for s in split.validation}}
    for number, drive in enumerate(stored.drive for stored in corpus.drives):
        role = " and ".join(part for part, drives in parts.items() if number in drives) or "unused"
        name = drive.sources[0].path.name
        yield from (Used(source.path.name, content_hash(source.path), role, name) for source in drive.sources)
        for join in drive.joins if isinstance(drive, JoinedDrive) else ():
            yield Used(join.source.path.name, content_hash(join.source.path), "reference", name)
    # A database may lie inside an MF4 or an archive.
    for path in dict.fromkeys(own.path.parent if own.path.parent.is_file() else own.path for own in corpus.databases):
        yield Used(path.name, content_hash(path), "database")
    if spec is not None:
        yield Used(Path(spec).name, content_hash(Path(spec)), "spec")
