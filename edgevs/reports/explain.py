"""`explain`: a model's explanation, and its report."""

from pathlib import Path

from edgevs.evaluation.explanation import Explanation, explanation_of
from edgevs.model.card import read_card
from edgevs_runtime.base.errors import require


def explain(model: str | Path = "model", *, report: str | Path | None = None) -> Explanation:
    """Each sensor's inputs, errors and leaks; with `report`, also as an HTML file."""
    explanation = explanation_of(read_card(model))
    if report is not None:
        require("jinja2", "train", "a report")
        from edgevs.reports.model import write_model_report

        write_model_report(explanation, Path(model), Path(report))
    return explanation
