"""The small pieces, against definitions, on generated cases."""

import math
from fractions import Fraction
from unittest import mock

import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st

import tacp_torch as tacp
from tacp_torch.ops import counting, placement, sorting
from tacp_torch.ops.counting import count_flags
from tacp_torch.ops.draws import Stream, keys, subsample
from tacp_torch.quantiles.order import OrderStatistics, conformal_index

seeds = st.integers(0, 2**31)


def tied(seed, *shape, levels=9):
    values = torch.randint(levels, shape, generator=torch.Generator().manual_seed(seed)).float() - 4
    return values.masked_fill(values == -4, -math.inf)


@given(st.integers(0, 10**9), st.integers(1, 9999))
def test_the_conformal_index_is_exact(n, parts):
    assert conformal_index(torch.tensor(n), parts / 10000) == math.ceil((n + 1) * (1 - Fraction(parts, 10000)))


@given(seeds, st.integers(1, 30), st.integers(1, 4))
def test_order_statistics_by_group(seed, rows, count):
    scores, mask = tied(seed, rows), tied(seed + 1, 3, rows) > 0
    groups = torch.arange(rows) % count
    ordered = OrderStatistics(scores, mask, groups, count)
    for k in (1, 2, 5):
        own = [[sorted(scores[m & (groups == g)].tolist()) + [math.inf] * 5 for g in range(count)] for m in mask]
        assert ordered.kth(torch.full((3, count), k)).tolist() == [[s[k - 1] for s in trial] for trial in own]


@pytest.mark.parametrize("shortcuts", [True, False])
@given(seeds, st.sampled_from([2, 3, 100, 513]), st.sampled_from([9, 5000]))
def test_sorts_ranks_and_counts_agree_on_every_path(shortcuts, seed, width, levels):
    values = tied(seed, 50, width, levels=levels)
    rising = values.sort().values
    places = torch.searchsorted(rising, values)
    with mock.patch.object(placement, "SHORTCUTS", shortcuts):
        assert torch.equal(sorting.sort_values(values), rising)
        assert torch.equal(values.gather(-1, sorting.argsort(values)), rising)
        assert torch.equal(sorting.first_place(rising, values), places)
        assert torch.equal(sorting.count_smaller(values, rising), places)
        assert torch.equal(sorting.first_place_in_rows(rising, torch.arange(50), values[:, 1]), places[:, 1])
        assert torch.equal(counting.at_most(values, values[:, :1]), values <= values[:, :1])
        assert torch.equal(counting.exceeds(values, values[:, :1]), values > values[:, :1])
        for flags in (values > 0, values < math.inf):
            assert torch.equal(counting.count_flags(flags), flags.sum(-1))


@given(st.lists(st.integers(0, 6), min_size=2, max_size=12).filter(any), st.integers(1, 10))
def test_head_classes(counts, tenths):
    expected = reference.head_of(counts, tenths / 10).tolist()
    assert tacp.head_classes(counts, eta=tenths / 10).tolist() == expected
    assert tacp.head_classes(torch.tensor(counts) / sum(counts), eta=tenths / 10).tolist() == expected


@given(seeds, st.integers(1, 60))
def test_a_subsample_has_its_size_and_lies_in_the_mask(seed, rows):
    mask = tied(seed, 4, rows) > 0
    picked = subsample(mask, mask.sum(1) // 2, seed, Stream.TUNING, torch.arange(rows) % 7)
    assert torch.equal(picked.sum(1), mask.sum(1) // 2)
    assert (picked <= mask).all()


def test_trials_favour_no_stretch_of_a_sorted_pool():
    mask = tacp.random_splits(200, trials=3000, cal_fraction=0.2)
    picked = subsample(mask, mask.sum(1) // 2, 0, Stream.TUNING, torch.arange(200) // 20)
    assert (picked.sum(0) / mask.sum(0) - 0.5).abs().max() < 0.08


def test_keys_are_distinct_and_streams_unrelated():
    drawn = torch.stack([keys(torch.arange(50_000), seed, stream) for seed in (0, 1) for stream in Stream])
    assert all(len(row.unique()) == 50_000 for row in drawn)
    shifted = torch.cat([drawn, drawn.roll(1, 1), torch.arange(50_000)[None]]).double()
    assert (shifted.corrcoef() - torch.eye(len(shifted))).abs().max() < 0.02


@pytest.mark.parametrize(
    ("score", "hard", "soft"),
    [
        (tacp.LAC, [0.001, 0.01, 0.02, 0.05, 0.1, 0.5, 1], [0.001, 0.01, 0.1, 0.2, 0.3, 0.5, 0.8, 1]),
        (tacp.APS, [0.001, 0.01, 0.02, 0.05, 0.1, 0.5, 1], [0.001, 0.01, 0.1, 0.2, 0.3, 0.5, 0.8, 1]),
        (tacp.RAPS, [0.001, 0.01, 0.02, 0.05, 0.1, 0.5, 1], [1, 8, 10, 50, 100, 300, 500, 800]),
        (tacp.TopK, [1, 2, 3, 4, 5], [1, 8, 10, 50, 100, 300, 500, 800]),
    ],
)
def test_default_lam_gives_the_papers_grids(score, hard, soft):
    for penalty, lams in ((tacp.TACP, hard), (tacp.SoftTACP, soft)):
        paper = penalty([2, 1], lam=penalty([2, 1]).default_lam(score()))
        settings = tacp.ConformalPredictor(score(), paper).calibration.grid.stages[0].listed
        assert settings == [(lam, k_r) for lam in lams for k_r in range(15, 0, -1)]


@pytest.mark.parametrize("classes", [3, 255, 256, 300])
def test_flags_are_counted_in_full_rows_and_in_views(classes):
    flags = torch.rand(2, 1500, classes, generator=torch.Generator().manual_seed(0)) < 0.7
    flags[0, 0] = True
    for view in (flags, flags[:, ::2], flags[:1].expand(3, -1, -1), flags.flip(-1).mT.contiguous().mT):
        assert torch.equal(count_flags(view), view.sum(-1))
