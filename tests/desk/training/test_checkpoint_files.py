import torch

from edgevs.training.checkpoints import Checkpoints


def test_a_checkpoint_comes_back_whole_or_not_at_all(tmp_path):
    checkpoints, weights = Checkpoints(tmp_path), torch.full((3, 4), 10, dtype=torch.uint8).T  # line feeds
    checkpoints.save("stage", {"weights": weights}, {"note": "two\nlines"})
    tensors, facts = checkpoints.load("stage")
    assert torch.equal(tensors["weights"], weights) and facts == {"note": "two\nlines"}
    assert checkpoints.remembered("search", lambda: [1]) == checkpoints.remembered("search", lambda: [2]) == [1]
    whole = (tmp_path / "stage").read_bytes()
    for place in range(0, len(whole), 7):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
            (tmp_path / "stage").write_bytes(damaged)
            assert checkpoints.load("stage") is None
