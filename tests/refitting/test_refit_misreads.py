"""Batches that would give a wrong layer, though every shape fits."""

import pytest
import torch
from torch import nn

import tacp_torch as tacp
from tacp_torch.support.warning import collected_warnings

LABELS = torch.arange(1200) % 12
FEATURES = torch.randn(1200, 12, generator=torch.Generator().manual_seed(0)) + 3 * torch.eye(12)[LABELS]


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc = nn.Linear(12, 12)
        self.fc.load_state_dict({"weight": 3 * torch.eye(12), "bias": torch.zeros(12)})

    def forward(self, x, mask=None):
        return self.fc(x if mask is None else x * mask)


def kinds(train, held_out):
    with collected_warnings() as found:
        tacp.refit_head(Masked(), [train], [held_out], report=None)
    return {warning.kind for warning in found} - {"no-gain"}


@pytest.mark.parametrize(("lacks_a_class", "expected"), [(False, set()), (True, {"shifted-stretch"})])
def test_held_out_labels_that_skip_a_class(lacks_a_class, expected):
    features, labels = FEATURES[800:], LABELS[800:]
    if lacks_a_class:
        features, labels = features[labels != 6], (labels - (labels > 6).long())[labels != 6]
    assert kinds((FEATURES[:800], LABELS[:800]), (features, labels)) == expected


@pytest.mark.parametrize(("key", "expected"), [("mask", set()), ("attention_mask", {"unread-input"})])
def test_a_mask_that_forward_calls_otherwise(key, expected):
    train, held_out = (
        {"x": FEATURES[rows], key: torch.ones(1200, 12)[rows], "id": torch.arange(1200)[rows], "label": LABELS[rows]}
        for rows in (slice(800), slice(800, None))
    )
    assert kinds(train, held_out) == expected
