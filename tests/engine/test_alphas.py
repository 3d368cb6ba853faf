"""P-values, and sets at other alphas, from one calibration."""

import pytest
import torch
from methods import build, simulate, uneven_splits

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
ALPHAS = [0.02, 0.1, 0.25, 0.6]


def test_p_values_by_hand(device):
    logits = torch.tensor([[3.0, 2.0, 1.0]] * 4, device=device)
    labels, row = torch.tensor([0, 0, 1, 0]), logits[0]
    standard = tacp.ConformalPredictor(tacp.TopK(randomized=False)).calibrate(logits, labels)
    assert standard.p_values(row).tolist() == pytest.approx([5 / 5, 2 / 5, 1 / 5])
    classwise = tacp.ConformalPredictor(tacp.TopK(randomized=False), None, tacp.Classwise()).calibrate(logits, labels)
    assert classwise.p_values(row.flip(0)).tolist() == pytest.approx([1 / 4, 2 / 2, 1 / 1])


@pytest.mark.parametrize(
    "parts", [("APS", "TACP", "Standard"), ("PAS", "none", "PartitionWise"), ("APS-plain", "none", "Classwise")]
)
def test_sets_are_the_labels_with_p_above_alpha(parts, device):
    logits, labels, u = simulate(300, device=device)
    logits = logits.round()
    predictor = build(*parts).calibrate(logits, labels, u=u, mask=uneven_splits(300))
    p_values = predictor.p_values(logits, u)
    assert torch.equal(predictor.sets_at(logits, ALPHAS, u), torch.stack([p_values > alpha for alpha in ALPHAS]))


def test_p_values_of_true_labels_are_uniform():
    logits, labels, _ = simulate(8000)
    p_values = build("APS", "TACP").calibrate(logits[:4000], labels[:4000]).p_values(logits[4000:], torch.rand(4000))
    true = p_values.gather(1, labels[4000:, None])[:, 0].sort().values
    assert (true - torch.linspace(0, 1, 4000)).abs().max() < 0.07


@pytest.mark.parametrize("quantile", ["Clustered", "TailAware"])
def test_another_alpha_equals_calibrating_at_it(quantile, device, tmp_path):
    logits, labels, u = simulate(400, device=device)
    build("RAPS", "TACP-fixed", quantile).calibrate(logits, labels).save(tmp_path / "at_10")
    predictor = tacp.load(tmp_path / "at_10", device=device)
    predictor.with_alpha(0.25).save(tmp_path / "at_25")
    other, expected = tacp.load(tmp_path / "at_25"), build("RAPS", "TACP-fixed", quantile, alpha=0.25)
    assert torch.equal(other(logits, u), expected.calibrate(logits, labels)(logits, u))
    assert (predictor.alpha, other.alpha, other.guarantee) == (0.1, 0.25, expected.guarantee)


def test_sets_at_share_one_draw_and_so_are_nested():
    logits, labels, _ = simulate(500)
    sets = build("APS", "TACP").calibrate(logits, labels).sets_at(logits, [0.1, 0.11, 0.5])
    assert (sets[1:] <= sets[:-1]).all()
    assert sets[2].sum() < sets[0].sum()


def test_quantiles_without_p_values_say_so():
    logits, labels, _ = simulate(100)
    with pytest.raises(TypeError, match=r"InterpQ has no valid p-values.*sets_at"):
        build("LAC", quantile="InterpQ").calibrate(logits, labels).p_values(logits)
