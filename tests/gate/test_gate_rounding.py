"""The fast path decides as the definition does, within the margins that calibration allows for."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tacp_torch.gate.deciding import exceed, shortcut_for
from tacp_torch.gate.odds import odds_of, worst_case


def check_margins(row):
    """Both ways accept the `row` `[1, K]` just under its margin, and refuse it at the margin's upper end."""
    odds = odds_of(row, row.argmax(-1), torch.arange(1), False)
    rows = worst_case(odds, False)
    just_under = (rows.below + odds.log_odds) / 2
    for threshold, expected in ((just_under, True), (rows.above, False)):
        assert bool(exceed(row, threshold[0], False)) == expected
        assert bool(shortcut_for(threshold.repeat(2), False).exceed(row)) == expected


def row_with(log_odds, others, place):
    return torch.cat([others[:place], others.logsumexp(0, keepdim=True) + log_odds, others[place:]])[None]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    log_odds=st.floats(-5, 3) | st.floats(3, 60),
    classes=st.sampled_from([2, 3, 17, 1000, 9000]),
    spread=st.sampled_from([0, 0.1, 3, 40]),
    offset=st.sampled_from([0, -30, 5000]),
    masked=st.booleans(),
    seed=st.integers(0, 10_000),
)
def test_the_fast_path_and_the_definition_agree_outside_the_margin(log_odds, classes, spread, offset, masked, seed):
    others = spread * torch.randn(classes - 1, generator=torch.Generator().manual_seed(seed)) + offset
    if masked:
        others[1::2] = -math.inf
    check_margins(row_with(log_odds, others, seed % classes))


@pytest.mark.parametrize("classes", [8192, 50_000, 250_000])
def test_the_margin_covers_the_sum_of_many_equal_logits(classes):
    for log_odds in torch.linspace(-2, 6, 17):
        check_margins(row_with(log_odds, torch.zeros(classes - 1), 0))
