"""Weights, groups and other quantiles in the callback."""

import pytest
import torch
from lightning_kit import COUNTS, Echo, assert_same_calibration, loader, outputs, trainer, validate

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
LOGITS, LABELS = outputs(600)
WEIGHTS, GROUPS = 0.5 + torch.rand(600, generator=torch.Generator().manual_seed(0)), torch.arange(600) % 3 * 10


def test_getters_reach_validation_testing_prediction_and_the_checkpoint(tmp_path, device):
    predictor = tacp.ConformalPredictor(tacp.LAC())
    callback = tacp.ConformalCallback(predictor, get_labels=1, get_weights=2, get_groups=3, predict_sets=True)
    run, model, rows = trainer(callback, device=device), Echo(), loader(LOGITS, LABELS, WEIGHTS, GROUPS)
    assert run.validate(model, rows, verbose=False)[0]["conformal/coverage"] == pytest.approx(0.9, abs=0.06)
    expected = tacp.ConformalPredictor(tacp.LAC()).calibrate(LOGITS.to(device), LABELS, weights=WEIGHTS, groups=GROUPS)
    assert_same_calibration(predictor, expected)
    sets = expected(LOGITS, weights=WEIGHTS, groups=GROUPS)
    assert torch.equal(torch.cat(run.predict(model, rows)).cpu(), sets)
    assert run.test(model, rows, verbose=False)[0]["conformal/test_avg_size"] == pytest.approx(sets.sum() / 600)
    run.save_checkpoint(tmp_path / "c.ckpt")
    assert_same_calibration(tacp.load(tmp_path / "c.ckpt"), expected)
    with pytest.raises(ValueError, match="Pass `get_weights=`"):
        trainer(tacp.ConformalCallback(predictor, get_labels=1)).test(model, rows, verbose=False)


class Cautious(tacp.Quantile):
    def compute(self, rows, alpha):
        return rows.quantile(alpha / 2)


@pytest.mark.parametrize("quantile", [lambda: tacp.TailAware(COUNTS, k_r=1), Cautious], ids=["TailAware", "own"])
def test_other_quantiles_are_calibrated_as_by_hand(quantile):
    predictor, expected = (tacp.ConformalPredictor(tacp.APS(), None, quantile()) for _ in range(2))
    logged = validate(tacp.ConformalCallback(predictor), Echo(), loader(LOGITS, LABELS))
    assert_same_calibration(predictor, expected.calibrate(LOGITS, LABELS))
    assert 0.85 < logged["conformal/coverage"] < 0.99
