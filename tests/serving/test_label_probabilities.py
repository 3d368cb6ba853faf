"""Lists of labels that give each label's probability."""

import pytest
import torch
from methods import gaussian

import tacp_torch as tacp


def test_the_probabilities_give_the_order_and_the_logits_break_their_ties():
    sets, logits = torch.tensor([[True, True, False, True, True]]), torch.tensor([[9.0, 8.0, 7.0, -900.0, -800.0]])
    probs = torch.tensor([[0.25, 0.625, 0.125, 0.0, 0.0]])
    found = tacp.label_lists(sets, logits, class_names="abcde", probabilities=probs)
    assert found == [[("b", 0.625), ("a", 0.25), ("e", 0.0), ("d", 0.0)]]


def test_trials_and_a_class_dimension_nest_as_without_probabilities():
    logits, labels, _ = gaussian(5, 3, 1.5, rows=120)
    logits, labels = logits.view(30, 4, 5).movedim(-1, 1), labels.view(30, 4)
    mask = tacp.random_splits(120, trials=2).view(2, 30, 4)
    predictor = tacp.ConformalPredictor(tacp.LAC(), class_dim=1).calibrate(logits, labels, mask=mask)
    sets, probs = predictor(logits), logits.softmax(1)
    plain = tacp.label_lists(sets, logits, class_dim=1)
    for given in (probs, probs.expand(2, -1, -1, -1)):
        found = tacp.label_lists(sets, logits, class_dim=1, probabilities=given)
        assert found[1][7][2] == [(label, probs[7, label, 2].item()) for label in plain[1][7][2]] != []


@pytest.mark.parametrize(("given", "message"), [(True, "the shape of `logits`"), ([[2.0, -1.0]], "may be logits")])
def test_what_is_no_probability_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        tacp.label_lists(torch.tensor([[True, True]]), torch.tensor([[2.0, -1.0]]), probabilities=given)
