"""One-hot probabilities are audited as what they are, and not as a log that hides the rest."""

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.data import simulated_outputs


def test_a_model_that_has_begun_to_give_hard_answers_fails():
    data = simulated_outputs(rows=2000, num_classes=10, signal=1.5)
    probs, labels = data.logits.softmax(-1), data.labels
    predictor = tacp.ConformalPredictor(tacp.LAC(), inputs="probs").calibrate(probs[:1000], labels[:1000])
    answers = probs[1000:].argmax(-1)
    report = tacp.audit(predictor, torch.eye(10)[answers], labels[1000:])
    assert report.broken == ["All rows"]
    assert report.coverage[0].coverage == pytest.approx(float((answers == labels[1000:]).float().mean()))
