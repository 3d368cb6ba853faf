"""Labels that number only some classes wrongly get a warning that names them, and right labels get none."""

import re

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.data import example_outputs
from tacp_torch.engine.diagnostics.agreement import check_agreement
from tacp_torch.engine.diagnostics.numbering import misnumbered
from tacp_torch.support.warning import collected_warnings

DATA = example_outputs()
Z, Y = DATA.logits.float(), DATA.labels


def found_by(route, logits, labels):
    predictor = tacp.ConformalPredictor(tacp.LAC())
    with collected_warnings() as found:
        if route == "calibrate":
            predictor.calibrate(logits, labels)
        elif route == "probabilities":
            tacp.ConformalPredictor(tacp.APS(), inputs="probs").calibrate(logits.softmax(-1).half(), labels)
        elif route == "trials":
            tacp.run_trials(predictor, logits, labels, tacp.random_splits(len(labels), trials=2))
        elif route == "check":
            check_agreement(logits, labels)
        else:
            calibrator = tacp.Calibrator(predictor)
            for batch in zip(logits.split(500), labels.split(500), strict=True):
                calibrator.update(*batch)
            calibrator.finish()
    return {warning.kind: warning.cause for warning in found}


@pytest.mark.parametrize("route", ["calibrate", "probabilities", "trials", "check", "batches"])
def test_a_missing_folder_is_found_on_every_route(route):
    assert found_by(route, Z, Y) == {}
    kept = Y != 60
    found = found_by(route, Z[kept], (Y - (Y > 60).long())[kept])
    assert list(found) == ["shifted-stretch"]
    assert found["shifted-stretch"].startswith("From about class 60 to 98, the labels seem to be 1 too low")


@pytest.mark.parametrize(("first", "last", "step", "words"), [(70, 98, 1, "1 too high"), (40, 59, -2, "2 too low")])
def test_other_stretches(first, last, step, words):
    labels = Y + step * ((first <= Y) & (last >= Y))
    found = re.search(rf"class (\d+) to (\d+), the labels seem to be {words}", misnumbered(Z, labels, False).cause)
    # At one end, the moved labels mix with right ones.
    assert [int(end) for end in found.groups()] == pytest.approx([first + step, last + step], abs=abs(step))


@pytest.mark.parametrize("cycle", [(10, 20), (12, 30, 25)])
def test_swapped_names(cycle):
    renamed = torch.arange(100)
    renamed[list(cycle)] = torch.tensor(cycle).roll(1)
    cause = found_by("calibrate", Z, renamed[Y])["swapped-classes"]
    assert cause.startswith(f"The rows labelled {cycle[0]} seem to be of class {cycle[1]}:")


@pytest.mark.parametrize(("classes", "spread", "imbalance"), [(40, 3.0, 1.0), (30, 6.0, 20.0), (5, 1.0, 0.05)])
def test_ordered_classes_raise_no_alarm(classes, spread, imbalance):
    """A centred column beats its neighbour on most rows of such a model, though the labels are right."""
    generator, ages = torch.Generator().manual_seed(0), torch.arange(classes)
    prior = imbalance ** (ages / classes)
    for rows in [100, 300, 1000, 3000] * 10:
        labels = torch.multinomial(prior, rows, True, generator=generator)
        seen = labels + spread * torch.randn(rows, generator=generator)
        assert misnumbered(prior.log() - ((seen[:, None] - ages) / spread) ** 2 / 2, labels, False) is None
