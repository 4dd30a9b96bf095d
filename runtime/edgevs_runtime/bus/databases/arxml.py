"""ARXML. cantools takes a frame for one PDU that fills it, so any other frame is first split into such frames."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from edgevs_runtime.bus import containers
from edgevs_runtime.bus.databases import library
from edgevs_runtime.bus.databases.arxml_codings import apply_codings, codings_in
from edgevs_runtime.bus.databases.arxml_tree import Tree
from edgevs_runtime.bus.databases.definitions import Message, Remarks
from edgevs_runtime.bus.signals import Bits, Page, Transport

_HEADERS: dict[str, Transport] = {"SHORT-HEADER": "container", "LONG-HEADER": "long-container"}
_SECURED_HEADER_BYTES = {f"SECURED-PDU-HEADER-{8 * count:02}-BIT": count for count in (1, 2, 4)}
_PART = "edgevs_part_{}_"


@dataclass(frozen=True)
class _Part:
    """A PDU in its frame."""

    name: str
    pdu: Element
    first_byte: int
    page: Page | None = None
    container: Transport | None = None


def read(text: str, path: Path, remarks: Remarks) -> list[Message]:
    try:
        document = _Document(ElementTree.fromstring(text), remarks)
        parts, codings = document.split_frames(), codings_in(document)
        simple = ElementTree.tostring(document.root, "unicode") if document.is_changed else text
    except (ElementTree.ParseError, ValueError, RecursionError) as error:
        raise library.unreadable(path, "arxml", error) from error
    messages = library.load(simple, "arxml", path)
    messages = [_as_part(message, parts[message.name]) if message.name in parts else message for message in messages]
    return [apply_codings(message, codings, remarks) for message in messages]


def _as_part(message: Message, part: _Part) -> Message:
    for signal in message.signals:
        signal.name = signal.name.replace(message.name, part.name)  # a selector is named after its frame
    return replace(message, name=part.name, first_byte=part.first_byte, page=part.page, container=part.container)


class _Document(Tree):
    def __init__(self, root: Element, remarks: Remarks) -> None:
        super().__init__(root)
        self.is_changed, self._losses = False, remarks.losses
        order = root.findtext(f".//{self.namespace}CONTAINER-I-PDU-HEADER-BYTE-ORDER")
        self._has_big_endian_headers = order != "MOST-SIGNIFICANT-BYTE-LAST"

    def _pdu_triggered_by(self, reference: str) -> Element | None:
        triggering = self.target(reference)
        return None if triggering is None else self.target(self.text(triggering, "I-PDU-REF"))

    def split_frames(self) -> dict[str, _Part]:
        """Gives the parts by the names of the frames that stand for them."""
        found: dict[str, _Part] = {}
        for triggering in self.all(self.root, "CAN-FRAME-TRIGGERING"):
            frame = self.target(self.text(triggering, "FRAME-REF"))
            if frame is None or triggering not in self.parents or self._is_simple(frame):
                continue
            self.parents[triggering].remove(triggering)
            self.is_changed = True
            for part in self._parts(frame):
                name = _PART.format(len(found))
                found[name] = part
                self._add_frame(name, part.pdu, frame, triggering)
        return found

    def _is_simple(self, frame: Element) -> bool:
        mappings = self.all(frame, "PDU-TO-FRAME-MAPPING")
        if len(mappings) != 1:
            return not mappings
        pdu = self.target(self.text(mappings[0], "PDU-REF"))
        is_placed = (self.number(mappings[0], "START-POSITION") or 0) >= 8 or self._update_page(mappings[0])
        is_wrapped = pdu is not None and (self._secured_header(pdu) or self._only_authenticates(pdu))
        return not is_placed and not is_wrapped and self._container_in(pdu) is None

    def _secured_header(self, pdu: Element) -> int:
        """The bytes that stand before a secured PDU's payload, and give its length."""
        return _SECURED_HEADER_BYTES.get(self.text(pdu, "USE-SECURED-PDU-HEADER"), 0)

    def _only_authenticates(self, pdu: Element) -> bool:
        """Such a PDU names a payload, but that is sent apart from it."""
        return self.text(pdu, "USE-AS-CRYPTOGRAPHIC-I-PDU") in ("true", "1")

    def _container_in(self, pdu: Element | None) -> Element | None:
        """The PDU itself, or what it secures."""
        if pdu is not None and pdu.tag.endswith("}SECURED-I-PDU"):
            pdu = self._pdu_triggered_by(self.text(pdu, "PAYLOAD-REF"))
        return pdu if pdu is not None and pdu.tag.endswith("}CONTAINER-I-PDU") else None

    def _update_page(self, placing: Element, first_byte: int = 0) -> Page | None:
        """Where a PDU has a bit that says whether it is new, its bytes mean nothing without it."""
        bit = self.number(placing, "UPDATE-INDICATION-BIT-POSITION")
        return None if bit is None else Page(Bits(8 * first_byte + bit, 1), (1,))

    def _parts(self, frame: Element) -> Iterator[_Part]:
        name, mappings = self.text(frame, "SHORT-NAME"), self.all(frame, "PDU-TO-FRAME-MAPPING")
        for mapping in mappings:
            pdu = self.target(self.text(mapping, "PDU-REF"))
            if pdu is None:
                self._losses.append(f"a PDU of {name}, which is not in the file")
                continue
            if self._only_authenticates(pdu):
                continue
            first_byte = (self.number(mapping, "START-POSITION") or 0) // 8 + self._secured_header(pdu)
            if (container := self._container_in(pdu)) is None:
                yield _Part(name, pdu, first_byte, self._update_page(mapping))
            elif self.text(container, "HEADER-TYPE") in _HEADERS and (first_byte or len(mappings) > 1):
                self._losses.append(f"the container in {name}, which does not have its frame to itself")
            else:
                yield from self._contained(container, first_byte)

    def _contained(self, container: Element, first_byte: int) -> Iterator[_Part]:
        header_type = self.text(container, "HEADER-TYPE")
        for reference in self.all(container, "CONTAINED-PDU-TRIGGERING-REF"):
            pdu = self._pdu_triggered_by((reference.text or "").strip())
            if pdu is not None and self._only_authenticates(pdu):
                continue
            is_plain = pdu is not None and self._container_in(pdu) is None
            if pdu is not None and is_plain and (part := self._placed(pdu, header_type, first_byte)):
                yield part
            else:
                self._losses.append(f"{reference.text}, whose place in its container is not given")

    def _placed(self, pdu: Element, header_type: str, first_byte: int) -> _Part | None:
        name, placing = self.text(pdu, "SHORT-NAME"), pdu.find(self.namespace + "CONTAINED-I-PDU-PROPS")
        if placing is None:
            return None
        if header_type not in _HEADERS:
            offset = self.number(placing, "OFFSET")
            page = self._update_page(placing, first_byte)
            return None if offset is None else _Part(name, pdu, first_byte + offset + self._secured_header(pdu), page)
        header = containers.HEADER_BYTES[_HEADERS[header_type]]
        switch = Bits(7 * self._has_big_endian_headers, 8 * containers.ID_BYTES[header], self._has_big_endian_headers)
        header_id = self.number(placing, f"HEADER-ID-{header_type}")
        if header_id is None or not 0 < header_id < 1 << switch.length:
            return None
        return _Part(name, pdu, header + self._secured_header(pdu), Page(switch, (header_id,)), _HEADERS[header_type])

    def _add_frame(self, name: str, pdu: Element, whole: Element, triggering: Element) -> None:
        frame = Element(whole.tag)
        self._add(frame, "SHORT-NAME", name)
        self._add(frame, "FRAME-LENGTH", self.text(whole, "FRAME-LENGTH"))
        mapping = self._add(self._add(frame, "PDU-TO-FRAME-MAPPINGS"), "PDU-TO-FRAME-MAPPING")
        self._add(mapping, "PDU-REF", self.paths[pdu]).set("DEST", pdu.tag.removeprefix(self.namespace))
        self.parents[whole].append(frame)
        copy = deepcopy(triggering)
        for child in [child for child in copy if child.tag.endswith(("}SHORT-NAME", "}FRAME-REF"))]:
            copy.remove(child)
        self._add(copy, "SHORT-NAME", name)
        path = f"{self.paths[whole].rpartition('/')[0]}/{name}"
        self._add(copy, "FRAME-REF", path).set("DEST", whole.tag.removeprefix(self.namespace))
        self.parents[triggering].append(copy)

    def _add(self, parent: Element, tag: str, text: str | None = None) -> Element:
        element = ElementTree.SubElement(parent, self.namespace + tag)
        element.text = text
        return element
