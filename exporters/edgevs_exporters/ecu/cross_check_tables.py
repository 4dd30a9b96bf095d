"""The tables by which the C checks a graph's inputs against each other. edgevs_internal.h declares them."""

from edgevs_exporters.ecu.text import NONE, Rows, Table, single
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.manifest import CrossCheck, Factor, Graph, Manifest, Term
from edgevs_runtime.serving.cross_checks import checks_of

_MOST_FACTORS, _MOST_INPUTS = 65_535, 256  # the tables number them in 16 and 8 bits


class CrossCheckTables:
    """Graphs with the same check share its terms."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._checks = Table("const edgevs_cross_check edgevs_cross_checks")
        self._places = Table("const uint16_t edgevs_checked_places")
        self._terms = Table("const edgevs_term edgevs_terms")
        self._factors = Table("const edgevs_factor edgevs_factors")
        self._terms_of: dict[CrossCheck, Rows] = {}

    @property
    def tables(self) -> list[Table]:
        return [self._checks, self._places, self._terms, self._factors]

    @property
    def sizes(self) -> dict[str, int]:
        names = ("CROSS_CHECKS", "CHECKED_PLACES", "TERMS", "FACTORS")
        return dict(zip(names, map(len, self.tables), strict=True))

    def add(self, graph: Graph) -> Rows:
        return self._checks.extend([self._check(check, graph) for check in checks_of(self._manifest, graph)])

    def _check(self, check: CrossCheck, graph: Graph) -> dict[str, object]:
        if check not in self._terms_of:
            self._terms_of[check] = self._terms.extend(map(self._term, check.terms))
        return {
            "offset": single(check.offset),
            "tolerance": single(check.tolerance),
            "inputs": self._places.extend(map(graph.inputs.index, check.inputs)),
            "terms": self._terms_of[check],
            "unless": self._add_factor(check.unless) if check.unless else NONE,
        }

    def _term(self, term: Term) -> tuple[object, ...]:
        rows = [self._add_factor(factor) for factor in term.factors]
        return single(term.weight), rows[0], len(rows)

    def _add_factor(self, factor: Factor) -> int:
        if len(self._factors) >= _MOST_FACTORS or factor.input >= _MOST_INPUTS:
            raise EdgevsError(
                f"the cross-checks are too large for C, which takes {_MOST_FACTORS:,} factors, and {_MOST_INPUTS} "
                "inputs in each check. Choose fewer sensors with --sensors"
            )
        return self._factors.add((single(factor.knot), factor.feature, factor.input, factor.side))
