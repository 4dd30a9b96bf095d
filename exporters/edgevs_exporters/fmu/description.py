"""An FMU's modelDescription.xml. c/edgevs_fmu.c numbers the variables in the same way."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from edgevs_exporters.ecu.library import Library
from edgevs_exporters.ecu.selection import Selection
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.serving.readings import STATUSES

# FMI wants a start for each input and forbids NaN. Any plausible one would pass for a measurement if it stayed.
NO_VALUE = 1e30
_NUMBERS = {"": "The estimate", ":low": "The lower end of its interval", ":high": "The upper end of its interval"}
_INPUT = {"causality": "input", "variability": "discrete"}
_OUTPUT = {"causality": "output", "variability": "discrete", "initial": "calculated"}
_PARAMETER = {"causality": "parameter", "variability": "tunable", "initial": "exact"}


def model_description(library: Library, identifier: str, sources: Iterable[str]) -> bytes:
    selection = library.selection
    period = selection.manifest.period_us / SECOND
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=library.fingerprint,
        description=f"Virtual sensors, with a reading every {period:g} s",
        generationTool="edgevs",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    _add_capabilities(root, identifier, sources)
    signals = [entry.signal for entry in selection.inputs.values()]
    signals += [sensor.signal for sensor in selection.sensors.values()]
    _add_units(root, {_plain(signal.unit) for signal in signals} - {""})
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(period))
    variables = SubElement(root, "ModelVariables")
    _add_variables(_Variables(variables), selection)
    _add_structure(root, variables)
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True)


def _add_capabilities(root: Element, identifier: str, sources: Iterable[str]) -> None:
    capabilities = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=identifier,
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
        canGetAndSetFMUstate="true",
        canSerializeFMUstate="true",
    )
    files = SubElement(capabilities, "SourceFiles")
    for name in sources:
        SubElement(files, "File", name=name)


def _add_units(root: Element, units: set[str]) -> None:
    if units:
        definitions = SubElement(root, "UnitDefinitions")
        for unit in sorted(units):
            SubElement(definitions, "Unit", name=unit)


def _add_variables(variables: "_Variables", selection: Selection) -> None:
    for name, entry in selection.inputs.items():
        variables.add_real(name, _INPUT, entry.signal.unit, f"{NO_VALUE:g} means no value")
    for name, sensor in selection.sensors.items():
        for suffix, meaning in _NUMBERS.items():
            variables.add_real(name + suffix, _OUTPUT, sensor.signal.unit, f"{meaning}; no number while unavailable")
        variables.add_status(f"{name}:status")
    for name, sensor in selection.sensors.items():
        if name in selection.correctable:
            meaning = f"Its true value at the start, or when this is changed; {NO_VALUE:g} means unknown"
            variables.add_real(f"{name}:initial", _PARAMETER, sensor.signal.unit, meaning)
        else:
            variables.skip_real()


def _add_structure(root: Element, variables: Element) -> None:
    structure = SubElement(root, "ModelStructure")
    outputs, initial_unknowns = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for index, variable in enumerate(variables, 1):
        if variable.get("causality") == "output":
            # Outputs change only in a step, so no input passes straight through to make an algebraic loop.
            SubElement(outputs, "Unknown", index=str(index), dependencies="")
            SubElement(initial_unknowns, "Unknown", index=str(index))


def _plain(words: str) -> str:
    """Without what XML or FMI cannot hold."""
    return "".join(letter if letter.isprintable() else "_" for letter in words).strip()


class _Variables:
    def __init__(self, parent: Element) -> None:
        self._parent = parent
        self._names: set[str] = set()
        self._reals = self._statuses = 0

    def add_real(self, name: str, role: dict[str, str], unit: str, meaning: str) -> None:
        real = SubElement(self._add(name, self._reals, role, meaning), "Real")
        if role is not _OUTPUT:
            real.set("start", repr(NO_VALUE))
        if _plain(unit):
            real.set("unit", _plain(unit))
        self._reals += 1

    def skip_real(self) -> None:
        self._reals += 1

    def add_status(self, name: str) -> None:
        """An integer, since not every importer takes enumerations."""
        meaning = ", ".join(f"{number} {status}" for number, status in enumerate(STATUSES))
        SubElement(self._add(name, self._statuses, _OUTPUT, meaning), "Integer")
        self._statuses += 1

    def _add(self, name: str, reference: int, role: dict[str, str], meaning: str) -> Element:
        stem = _plain(name) or "unnamed"
        distinct, number = stem, 1
        while distinct in self._names:
            number += 1
            distinct = f"{stem}_{number}"
        self._names.add(distinct)
        attributes = {"name": distinct, "valueReference": str(reference), "description": meaning}
        return SubElement(self._parent, "ScalarVariable", attributes | role)
