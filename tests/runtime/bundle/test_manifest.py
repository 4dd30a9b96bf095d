import pytest
from support import reseal, stateful
from support.serving import INPUTS, SIGNALS

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m["graphs"][1]["memory"].update(size=7),
        lambda m: m["graphs"][1]["memory"].update(stride=5),
        lambda m: m["graphs"][0].update(memory=None),
        lambda m: m["graphs"][0]["memory"].update(warm_up=1 << 62),
        lambda m: m["graphs"][1].update(outputs=[]),
        lambda m: m["window"].update(coast=-1),
        lambda m: m["inputs"]["a"]["limits"].update(rests=list(range(1000))),
        lambda m: m["sensors"]["y"].update(alarm={"hold": 30, "per_hour": [1, 2], "thresholds": [3]}),
        lambda m: m["sensors"]["y"].update(alarm={"hold": 30, "per_hour": [2, 1], "thresholds": [3, 4]}),
        lambda m: m["sensors"]["y"].update(alarm={"hold": 30, "per_hour": [1], "thresholds": [0]}),
    ],
)
def test_a_manifest_whose_parts_do_not_fit_is_refused(tmp_path, change):
    path = stateful.write(tmp_path / "bundle", SIGNALS, {"y": INPUTS}, levels=[1])
    reseal(path / "manifest.json", change)
    with pytest.raises(EdgevsError, match=r"manifest\.json is damaged"):
        Bundle(path)
