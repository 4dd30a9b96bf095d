import io
import json

import numpy as np
import onnx
import pytest
from support import reseal

import edgevs
from edgevs_runtime.base import documents
from edgevs_runtime.base.atomic import new_folder
from edgevs_runtime.bundle.folder import Bundle

GRAPH = "Shaft.Torque.onnx"


def replace_file(bundle, name, content):
    (bundle / name).write_bytes(content)
    reseal(bundle / "manifest.json", lambda fields: fields["checksums"].update({name: documents.checksum(content)}))


@pytest.mark.parametrize("name", ["manifest.json", "checks.npz", GRAPH])
@pytest.mark.parametrize("harm", ["gone", "cut", "changed"])
def test_any_damaged_file_is_named(own_bundle, name, harm):
    content = (own_bundle / name).read_bytes()
    (own_bundle / name).unlink()
    if harm != "gone":
        (own_bundle / name).write_bytes(content[:200] if harm == "cut" else content.replace(b"7", b"8", 1))
    with pytest.raises(edgevs.EdgevsError, match=name):
        Bundle(own_bundle)


@pytest.mark.parametrize("path", ["../outside.onnx", "/outside.onnx", "..", "a\\..\\b"])
def test_no_path_leads_outside(own_bundle, path):
    def point_outside(fields):
        fields["checksums"][path] = fields["checksums"][GRAPH]
        fields["graphs"][0]["file"] = path

    reseal(own_bundle / "manifest.json", point_outside)
    with pytest.raises(edgevs.EdgevsError, match="is damaged"):
        Bundle(own_bundle)


def test_no_link_leads_outside(own_bundle, tmp_path):
    (own_bundle / GRAPH).rename(tmp_path / "outside")
    (own_bundle / GRAPH).symlink_to(tmp_path / "outside")
    with pytest.raises(edgevs.EdgevsError, match="leads outside"):
        Bundle(own_bundle)


def test_a_graph_may_not_take_its_weights_from_another_file(own_bundle, monkeypatch):
    monkeypatch.chdir(own_bundle)
    graph = onnx.load(GRAPH)
    onnx.save(graph, "split.onnx", save_as_external_data=True, location="elsewhere.bin")
    replace_file(own_bundle, GRAPH, (own_bundle / "split.onnx").read_bytes())
    with pytest.raises(edgevs.EdgevsError):
        edgevs.Runtime(own_bundle)


def test_pickled_checks_are_not_unpickled(own_bundle):
    archive = io.BytesIO()
    np.savez(archive, **{f"{GRAPH}:windows": np.array([print], object)})
    replace_file(own_bundle, "checks.npz", archive.getvalue())
    with pytest.raises(edgevs.EdgevsError, match="allow_pickle"):
        Bundle(own_bundle)


def test_a_newer_format_is_refused(own_bundle):
    fields = json.loads((own_bundle / "manifest.json").read_text())
    (own_bundle / "manifest.json").write_text(json.dumps(fields | {"format_version": 99}))
    with pytest.raises(edgevs.EdgevsError, match=r"version 99.*Upgrade edgevs"):
        Bundle(own_bundle)


def test_an_engine_with_wrong_numbers_is_not_handed_out(own_bundle):
    manifest = Bundle(own_bundle).manifest
    other = next(graph for graph in manifest.graphs if graph.file.startswith("Shunt") and graph.level == 1)
    replace_file(own_bundle, "Shaft.Torque.level1.onnx", (own_bundle / other.file).read_bytes())
    (problem,) = [finding for finding in edgevs.doctor(own_bundle) if finding.state == "problem"]
    assert "fails the self-check" in problem.detail and problem.fix


def test_an_interrupted_write_leaves_the_earlier_folder_whole(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/a").write_text("old")
    with pytest.raises(KeyboardInterrupt), new_folder(tmp_path / "out", lambda _: {"a"}) as folder:
        (folder / "a").write_text("new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.rglob("*") if path.is_file()] == [("a", "old")]
