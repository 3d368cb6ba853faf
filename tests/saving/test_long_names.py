"""Class names that come near the size of a file's header, which is made small here."""

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.saving import files


@pytest.fixture
def predictor(monkeypatch):
    monkeypatch.setattr(files, "_MOST_METADATA", 50_000)
    logits = torch.randn(40, 10, generator=torch.Generator().manual_seed(0))
    return tacp.ConformalPredictor(tacp.LAC()).calibrate(logits[:10], torch.arange(10))


@pytest.mark.parametrize(("letters", "escaped"), [(10, True), (1500, False)])
def test_names_are_escaped_unless_that_takes_too_much_room(predictor, tmp_path, letters, escaped):
    predictor.class_names = [f'{"я" * letters}"\\\ud800{k}' for k in range(10)]
    predictor.save(tmp_path / "p")
    assert tacp.load(tmp_path / "p").class_names == predictor.class_names
    assert ("яя".encode() not in (tmp_path / "p").read_bytes()) == escaped


@pytest.mark.parametrize("letter", ["a", '"'])
def test_names_that_cannot_fit_leave_the_old_file_whole(predictor, tmp_path, letter):
    predictor.save(tmp_path / "p")
    before = (tmp_path / "p").read_bytes()
    predictor.class_names = [f"{letter * (6000 if letter == 'a' else 1500)}{k}" for k in range(10)]
    with pytest.raises(ValueError, match=r"class names .* shorter names"):
        predictor.save(tmp_path / "p")
    assert (tmp_path / "p").read_bytes() == before
