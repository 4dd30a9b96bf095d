"""From a finished training to the model that is stored."""

import csv
import io
from dataclasses import replace

from edgevs.data.integrity import with_integrity
from edgevs.evaluation.inheritance import with_parents_experience
from edgevs.model.card import Card
from edgevs.model.settings import Settings
from edgevs.model.stored import Trained
from edgevs.training import knowledge
from edgevs.training.memories import Finished
from edgevs.training.problem import Problem
from edgevs_runtime.base.streams import fingerprint


def assembled(
    problem: Problem, settings: Settings, finished: Finished, missing: list[float], base: Trained | None
) -> Trained:
    model, cards, windows, source = finished.model, finished.cards, finished.windows, problem.source
    corpus, wiring = source.corpus, model.wiring
    inputs = problem.inputs(wiring.signals)
    cards = {name: replace(card, sensor=knowledge.as_specified(corpus, card.sensor)) for name, card in cards.items()}
    cards |= {name: with_parents_experience(cards[name], own.card) for name, own in problem.parents.items()}
    trained_on = [fingerprint(file.path) for stored in corpus.drives for file in stored.drive.sources]
    ids, validated_on = corpus.vehicle_ids, problem.split.description
    if base:  # its weights have seen its drives, whichever sensors stay
        trained_on, ids = base.card.trained_on + trained_on, sorted({*ids, *base.card.vehicle_ids})
    added_to = base if settings.transfer == "frozen" else None
    if added_to:
        old = added_to.card
        wiring = old.wiring.joined(wiring)
        model = model.rewired(wiring)
        model.take_weights(added_to.model)
        cards, windows, inputs = old.sensors | cards, added_to.windows | windows, inputs | old.inputs
        validated_on = f"{old.validated_on}; sensors added later, on {validated_on}"
    inputs = with_integrity(corpus, inputs, added_to.card.inputs if added_to else {})
    card = Card(
        architecture=settings.architecture,
        settings=settings,
        period_us=corpus.period,
        sensors=cards,
        inputs=inputs,
        together=wiring.together,
        validated_on=validated_on,
        parameters=sum(weights.numel() for weights in model.parameters()),
        missing=missing,
        trained_on=sorted(set(trained_on)),
        vehicle_ids=ids,
        hints=corpus.hints,
        spec=knowledge.spec_to_store(corpus, source.sensors, added_to.card if added_to else None),
    )
    return Trained(card, model, windows)


def curves_of(finished: Finished) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [("stage", "step", "training_loss", "validation_error"), *finished.curves]
    )
    return text.getvalue()
