"""Which drive a reference belongs to."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.recordings.drives import Drive
from edgevs_runtime.recordings.sources import Source

log = logging.getLogger("edgevs")


def stem(path: Path) -> str:
    """`Run 3.log.gz` gives `run 3`."""
    name = re.sub(r"(?i)\.(gz|xz|bz2|zst|zip)$", "", path.name)
    return re.sub(r"\.[A-Za-z]\w*$", "", name).casefold()


def span(sources: Sequence[Source]) -> tuple[int, int]:
    return min(source.survey.first for source in sources), max(source.survey.last for source in sources)


def overlap(one: tuple[int, int], other: tuple[int, int]) -> int:
    return max(min(one[1], other[1]) - max(one[0], other[0]), 0)


def pair(drives: Sequence[Drive], references: Sequence[Source], is_synced: bool) -> list[list[Source]]:
    """For each drive, its references: by stem, or as the only drive, or by their times."""
    namesakes = [_namesakes(drives, reference) for reference in references]
    paired: list[list[Source]] = [[] for _ in drives]
    for reference, places in zip(references, namesakes, strict=True):
        for place in places:
            paired[place].append(reference)
    strays = []
    for reference in (reference for reference, places in zip(references, namesakes, strict=True) if not places):
        places = _overlapping(drives, reference, is_synced)
        if len(drives) == 1:
            places = [0] if _suits_the_only_drive(drives[0], reference, references, bool(places)) else []
        # A drive with a reference of its own name does not take another of the same columns, which is another drive's.
        places = [p for p in places if not any(_is_own(drives[p], other, reference) for other in paired[p])]
        for place in places:
            paired[place].append(reference)
        if not places:
            strays.append(str(reference.path))
    advice = "Name a reference as its drive, as run3.csv for run3.log"
    if strays and not any(paired):
        raise EdgevsError(f"{strays[0]} has the name of no drive, and overlaps none in time. {advice}")
    if strays:
        log.warning("skipped %s, which belong to none of these drives. %s", listed(strays), advice)
    if bare := [drive.name for drive, own in zip(drives, paired, strict=True) if not own]:
        log.warning("there is no reference for %s", listed(bare))
    return paired


def _has_stem(drive: Drive, reference: Source) -> bool:
    return any(stem(source.path) == stem(reference.path) for source in drive.sources)


def _same_columns(one: Source, other: Source) -> bool:
    return {signal.name for signal in one.survey.columns} == {signal.name for signal in other.survey.columns}


def _is_own(drive: Drive, other: Source, reference: Source) -> bool:
    return _has_stem(drive, other) and _same_columns(other, reference) and len(drive.sources) == 1


def _suits_the_only_drive(drive: Drive, reference: Source, references: Sequence[Source], overlaps: bool) -> bool:
    """Of a folder with the references of many drives, those that are of its time."""
    alike = [other for other in references if other is not reference and _same_columns(other, reference)]
    return overlaps or not any(overlap(span([other]), span(drive.sources)) for other in alike)


def _namesakes(drives: Sequence[Drive], reference: Source) -> list[int]:
    places = [place for place, drive in enumerate(drives) if _has_stem(drive, reference)]
    if len(places) < 2:
        return places
    in_its_folder = [p for p in places if drives[p].sources[0].path.parent.name == reference.path.parent.name]
    at_its_time = [p for p in places if overlap(span(drives[p].sources), span([reference]))]
    for fewer in (in_its_folder, at_its_time):
        if len(fewer) == 1:
            return fewer
    raise _unclear(reference, "has the name of", [drives[place] for place in places])


def _overlapping(drives: Sequence[Drive], reference: Source, is_synced: bool) -> list[int]:
    """One long reference may serve several drives, if they follow each other."""
    own, spans = span([reference]), [span(drive.sources) for drive in drives]
    shared = [overlap(own, other) for other in spans]
    places = [place for place, length in enumerate(shared) if length]
    if is_synced:  # a clock that is off reaches a little into the neighbouring drive
        is_much = [2 * length >= min(own[1] - own[0], b - a) for length, (a, b) in zip(shared, spans, strict=True)]
        places = [place for place in places if is_much[place] or shared[place] == max(shared)]
    if any(overlap(spans[a], spans[b]) for a in places for b in places if a < b):
        raise _unclear(reference, "overlaps in time with", [drives[place] for place in places])
    return places


def _unclear(reference: Source, how: str, drives: list[Drive]) -> EdgevsError:
    names = listed([drive.name for drive in drives], 3)
    return EdgevsError(f"{reference.path} {how} several drives: {names}. Give it and its drive one name of their own")
