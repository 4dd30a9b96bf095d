"""An ARXML's elements, and the references between them."""

from xml.etree.ElementTree import Element


class Tree:
    def __init__(self, root: Element) -> None:
        self.root, self.namespace = root, root.tag.removesuffix("AUTOSAR")
        self.paths: dict[Element, str] = {}  # of the elements that have a name
        self.parents: dict[Element, Element] = {}
        self._by_path: dict[str, Element] = {}
        self._by_name: dict[str, list[Element]] = {}
        self._index(root, "")

    def _index(self, parent: Element, path: str) -> None:
        for element in parent:
            if len(element):
                own = path
                if name := self.text(element, "SHORT-NAME"):
                    own = f"{path}/{name}"
                    self._by_path[own], self.paths[element], self.parents[element] = element, own, parent
                    self._by_name.setdefault(name, []).append(element)
                self._index(element, own)

    def all(self, element: Element, tag: str) -> list[Element]:
        """At any depth."""
        return list(element.iter(self.namespace + tag))

    def text(self, element: Element, tag: str) -> str:
        return (element.findtext(self.namespace + tag) or "").strip()

    def number(self, element: Element, tag: str) -> int | None:
        text = self.text(element, tag)
        return (int(text) if text.isdecimal() else int(text, 0)) if text else None

    def target(self, reference: str) -> Element | None:
        """A relative reference is followed where only one element fits it."""
        if not reference or reference.startswith("/"):
            return self._by_path.get(reference)
        namesakes = self._by_name.get(reference.rpartition("/")[2], [])
        fitting = [element for element in namesakes if self.paths[element].endswith(f"/{reference}")]
        return fitting[0] if len(fitting) == 1 else None

    def targets(self, elements: list[Element], tag: str) -> list[Element]:
        """Of all references with this tag, at any depth of these elements."""
        references = (reference for element in elements for reference in self.all(element, tag))
        found = (self.target((reference.text or "").strip()) for reference in references)
        return [element for element in found if element is not None]
