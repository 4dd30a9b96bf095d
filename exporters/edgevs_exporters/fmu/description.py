"""An FMU's modelDescription.xml. c/fmu.c numbers the variables in the same way."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from edgevs_exporters.ecu.library import Library
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE

_NUMBERS = {"": "The estimate", ":low": "The lower end of its interval", ":high": "The upper end of its interval"}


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

    variables = _Variables(SubElement(root, "ModelVariables"))
    for name, entry in selection.inputs.items():
        variables.add_real(name, "input", entry.signal.unit, "NaN means that no new value came")
    for name, sensor in selection.sensors.items():
        for suffix, meaning in _NUMBERS.items():
            variables.add_real(name + suffix, "output", sensor.signal.unit, f"{meaning}; NaN while unavailable")
        variables.add_status(f"{name}:status")

    outputs = SubElement(SubElement(root, "ModelStructure"), "Outputs")
    for index in range(len(selection.inputs), variables.count):
        # Outputs change only in a step, so no input passes straight through to make an algebraic loop.
        SubElement(outputs, "Unknown", index=str(index + 1), dependencies="")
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
    )
    files = SubElement(capabilities, "SourceFiles")
    for name in sources:
        SubElement(files, "File", name=name)


def _add_units(root: Element, units: set[str]) -> None:
    if units:
        definitions = SubElement(root, "UnitDefinitions")
        for unit in sorted(units):
            SubElement(definitions, "Unit", name=unit)


def _plain(words: str) -> str:
    """Without what XML or FMI cannot hold."""
    return "".join(letter if letter.isprintable() else "_" for letter in words).strip()


class _Variables:
    def __init__(self, parent: Element) -> None:
        self._parent = parent
        self._names: set[str] = set()
        self._reals = self._statuses = 0

    @property
    def count(self) -> int:
        return len(self._names)

    def add_real(self, name: str, causality: str, unit: str, meaning: str) -> None:
        real = SubElement(self._add(name, self._reals, causality, meaning), "Real", start="NaN")
        if _plain(unit):
            real.set("unit", _plain(unit))
        self._reals += 1

    def add_status(self, name: str) -> None:
        """An integer, since not every importer takes enumerations."""
        meaning = ", ".join(f"{number} {status}" for number, status in enumerate(STATUSES))
        SubElement(self._add(name, self._statuses, "output", meaning), "Integer", start=str(UNAVAILABLE))
        self._statuses += 1

    def _add(self, name: str, reference: int, causality: str, meaning: str) -> Element:
        stem = _plain(name) or "unnamed"
        distinct, number = stem, 1
        while distinct in self._names:
            number += 1
            distinct = f"{stem}_{number}"
        self._names.add(distinct)
        variable = SubElement(self._parent, "ScalarVariable", name=distinct, valueReference=str(reference))
        variable.attrib |= {"description": meaning, "causality": causality, "variability": "discrete"}
        if causality == "output":
            variable.set("initial", "exact")
        return variable
