"""What docs/choosing.md claims about real logits, and its picture."""

import numpy as np
import pytest
import torch
from experiment_picture import draw

import tacp_torch as tacp


@pytest.mark.filterwarnings("ignore:Tuning bought balance")
def test_pas_under_a_budget_has_the_class_balance_of_stacp_with_smaller_sets(data_dir):
    with np.load(data_dir / "cifar100lt_resnet32.npz") as file:
        logits, labels, counts = (torch.from_numpy(file[key]) for key in ("logits", "labels", "class_counts"))
    pool, splits = tacp.Pool(logits, labels.long()), tacp.random_splits(len(labels), trials=100)

    pas = pool.run(tacp.ConformalPredictor(tacp.PAS(counts, gamma=None), tuning="reuse", size_budget=2.5), splits)
    paper = tacp.SoftTACP(counts).default_lam(tacp.LAC())
    stacp = pool.run(tacp.ConformalPredictor(tacp.LAC(), tacp.SoftTACP(counts, lam=paper), tuning="reuse"), splits)

    assert pas.cov_gap.mean() <= stacp.cov_gap.mean()
    assert pas.avg_size.mean() <= 0.7 * stacp.avg_size.mean()
    assert abs(pas.coverage.mean() - 0.9) < 0.003  # the size is not bought with coverage


def test_the_readmes_picture_is_drawn_and_small(tmp_path):
    draw(tmp_path / "coverage.png")
    picture = (tmp_path / "coverage.png").read_bytes()
    assert picture.startswith(b"\x89PNG")
    assert len(picture) < 150_000
