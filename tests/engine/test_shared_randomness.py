"""Users who keep the default seed and sort their rows alike must not share an inner split."""

import pytest
import torch

import tacp_torch as tacp
from tacp_torch.engine.fitting.scaled import fit_scaling
from tacp_torch.predictor import method_of

CLASSES, USERS = 5, 60
COUNTS = [500, 200, 80, 30, 10]
ORDERS = {
    "class by class": torch.arange(CLASSES).repeat_interleave(20),
    "backwards": torch.arange(CLASSES).repeat_interleave(20).flip(0),
    "by name": torch.tensor([0, 3, 1, 4, 2]).repeat_interleave(20),
    "in turn": torch.arange(100) % CLASSES,
}


def logits_for(labels, generator, votes):
    logits = torch.randn(len(labels), CLASSES, generator=generator) + torch.eye(CLASSES)[labels]
    return (logits > 0.5).float() if votes else logits


def assert_every_row_is_as_likely(chosen):
    """Under a fair choice of half the rows, a row's share over 60 users has a deviation of 0.065."""
    assert (chosen.sum(1) == 50).all()
    shares = chosen.float().mean(0)
    assert (shares - 0.5).abs().max() < 0.27
    assert shares.std() < 0.09


@pytest.mark.parametrize("votes", [False, True])
@pytest.mark.parametrize("labels", ORDERS.values(), ids=ORDERS)
def test_the_rows_that_fit_a_scaling_differ_between_users_with_the_same_labels(labels, votes):
    generator, everything = torch.Generator().manual_seed(0), torch.ones(100, dtype=torch.bool)
    method = method_of(tacp.ConformalPredictor(tacp.LAC(), scaling=tacp.ClassScaling(COUNTS, rows=50)))
    method.scaling.fitted_on = lambda logits, labels: None  # only the choice matters here
    chosen = [
        fit_scaling(method, logits_for(labels, generator, votes), labels, None, everything, 0)[1] for _ in range(USERS)
    ]
    assert_every_row_is_as_likely(torch.stack(chosen))


@pytest.mark.parametrize("labels", ORDERS.values(), ids=ORDERS)
def test_the_rows_that_tune_differ_between_users_with_the_same_labels(labels):
    generator = torch.Generator().manual_seed(0)
    predictor = tacp.ConformalPredictor(tacp.PAS(COUNTS, gamma=[0.5, 1]), validate_args=False)
    used = [predictor.calibrate(logits_for(labels, generator, False), labels).calibration.used[0] for _ in range(USERS)]
    assert_every_row_is_as_likely(torch.stack(used))


@pytest.mark.parametrize("votes", [False, True])
def test_rows_outside_the_mask_do_not_move_the_choice_of_a_scalings_rows(votes):
    labels, generator = ORDERS["class by class"], torch.Generator().manual_seed(1)
    logits, mask = logits_for(labels, generator, votes), torch.rand(100, generator=generator) < 0.7
    predictor = tacp.ConformalPredictor(tacp.LAC(), scaling=tacp.ClassScaling(COUNTS, rows=30), validate_args=False)
    masked = predictor.calibrate(logits, labels, mask=mask).calibration.used[0, mask]
    assert torch.equal(masked, predictor.calibrate(logits[mask], labels[mask]).calibration.used[0])
