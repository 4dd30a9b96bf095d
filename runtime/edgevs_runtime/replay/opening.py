"""The drives of a replay, read as the bundle's training read its own."""

import logging
from collections.abc import Mapping, Sequence

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.signals import Signal, find_signal, named
from edgevs_runtime.recordings import references
from edgevs_runtime.recordings.columns import warn_of_other_units
from edgevs_runtime.recordings.drives import Drive, assemble, open_sources
from edgevs_runtime.recordings.paths import Paths
from edgevs_runtime.recordings.sources import Source, check_hints_were_used, report

log = logging.getLogger("edgevs")


def open_for_replay(
    manifest: Manifest,
    files: Paths,
    missing: Sequence[float],
    given: Hints,
    buses: Mapping[str, str],
    reference: Paths,
    sync: Mapping[str, str] | None,
) -> list[Drive]:
    paths, reference_paths = references.split_files(files, reference, sync)
    hints, missing = given.over(manifest.hints), [*manifest.missing, *missing]
    sources = open_sources(paths, missing, hints)
    reference_sources = open_sources(reference_paths, missing, hints)
    check_hints_were_used(given, sources + reference_sources)
    _say_what_was_remembered(given, sources + reference_sources)
    if manifest.provenance is None and hints == Hints():
        sources = [_as_its_release_read_it(source, manifest) for source in sources]
    drives = assemble(sources, [])
    for drive in drives:
        if drive.is_table:
            warn_of_other_units(manifest.signals, drive.signals, drive.name, "the bundle")
    if not reference_sources:
        return drives
    references.check_references(reference_sources)
    report(reference_sources)
    syncs = _syncs(manifest, drives, reference_sources, sync)
    for drive in drives:
        drive.adopt(list({signal.name: signal for signal in [*syncs.values(), *manifest.signals]}.values()), buses)
    truths = [sensor.signal for name, sensor in manifest.sensors.items() if name not in manifest.inputs]
    return references.join_for_replay(drives, reference_sources, syncs, truths)


def _say_what_was_remembered(given: Hints, sources: Sequence[Source]) -> None:
    options: dict[str, None] = {}
    for source in sources:
        hints, used = source.hints, source.survey.findings.used_hints
        typed = [*(("--time", hint) for hint in hints.time), ("--shape", hints.shape), ("--sheet", hints.sheet)]
        for option, hint in typed:
            if hint in used and hint not in (*given.time, given.shape, given.sheet):
                options[f"{option} '{hint}'"] = None
    if options:
        log.info("as in training, tables are read with %s", " ".join(options))


def _syncs(
    manifest: Manifest, drives: Sequence[Drive], reference_sources: Sequence[Source], sync: Mapping[str, str] | None
) -> dict[str, Signal]:
    """Those that are given, or else those of the training for which the references have a column."""
    remembered = manifest.hints.sync if manifest.hints else {}
    if sync is None:
        columns = [column for source in reference_sources for column in source.survey.columns]
        return {column: signal for column, signal in remembered.items() if named(column, columns)}
    columns = [column for drive in drives for column in drive.signals]
    known = list({signal.name: signal for signal in [*columns, *remembered.values(), *manifest.signals]}.values())
    where = "the bundle, which knows only its inputs, its sensors and the --sync of its training"
    return {column: find_signal(name, known, where) for column, name in sync.items()}


def _as_its_release_read_it(source: Source, manifest: Manifest) -> Source:
    """Releases 1.0 and 1.1 missed some clocks and shapes. Their bundles need such a table read that way."""
    survey = source.survey
    if survey.format != "table" or any(signal.layout for signal in manifest.signals):
        return source
    reads_structure = any(signal.name in survey.findings.structure for signal in manifest.signals)
    was_missed = manifest.hints is None or survey.findings.has_implied_clock
    if not reads_structure and not was_missed:
        return source
    if not reads_structure and (survey.period or SECOND) == manifest.period_us:
        return source
    clock = survey.findings.former_clock
    try:
        former = Source(source.path, source.missing, hints=Hints((clock,), "wide"))
    except EdgevsError:
        return source
    if not reads_structure and (former.survey.period or SECOND) != manifest.period_us:
        return source
    log.warning(
        "%s is read with --time '%s' --shape wide, as release 1.0 or 1.1 did when it trained this bundle. "
        "Train again to use the file's real clock and shape",
        source.path,
        clock,
    )
    return former
