from dataclasses import replace

import numpy as np
import pytest
from support import TEMPERATURE, stateful

import edgevs
from edgevs_runtime import engines
from edgevs_runtime.bundle.folder import Bundle, write_bundle
from edgevs_runtime.engines.checking import excess, run_checks


@pytest.mark.parametrize("memory", [stateful.MEMORY, None])
@pytest.mark.parametrize("has_doubt", [True, False])
def test_every_kind_of_graph_gives_what_numpy_gives(tmp_path, memory, has_doubt):
    bundle = Bundle(stateful.car_bundle(tmp_path / "bundle", memory=memory, has_doubt=has_doubt))
    for graph in bundle.manifest.graphs:
        engine, expected = engines.open_engine(bundle, graph, "cpu"), bundle.checks(graph)
        assert not engine.state.any() and engine.phase == 1
        assert excess(run_checks(engine, expected.windows), expected, graph).max() < 0.01


def test_a_run_leaves_the_state_to_the_caller(tmp_path):
    bundle = Bundle(stateful.car_bundle(tmp_path / "bundle"))
    engine = engines.open_engine(bundle, bundle.levels(TEMPERATURE)[0], "cpu")
    first = engine.run().copy()
    assert engine.next_state.any() and engine.run() == first
    engine.state[:] = engine.next_state
    assert engine.run() != first
    assert engine.results.tolist() == [*engine.estimate, *engine.spread, *engine.novelty]


@pytest.mark.parametrize("fault", ["order", "spreads", "novelties"])
def test_the_self_check_covers_the_sequence_and_the_doubt(tmp_path, fault):
    bundle = Bundle(stateful.car_bundle(tmp_path / "bundle"))
    graphs, graph = bundle.manifest.graphs, bundle.levels(TEMPERATURE)[0]
    checks = {each.file: bundle.checks(each) for each in graphs}
    right = checks[graph.file]
    if fault == "order":
        checks[graph.file] = type(right)(*(np.roll(array, 5, axis=0) for array in vars(right).values()))
    else:
        checks[graph.file] = replace(right, **{fault: 1.1 * getattr(right, fault)})
    write_bundle(bundle.path, bundle.manifest, {each.file: bundle.onnx(each) for each in graphs}, checks)
    with pytest.raises(edgevs.CheckFailed, match="fails the self-check"):
        engines.open_engine(Bundle(bundle.path), graph, "cpu")
