"""What release 1554175 stored, for a spread of methods, still gives the sets that it gave."""

import gzip
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from stored_cases import check_predictor, inputs, uncalibrated

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
FOLDER = Path(__file__).parents[1] / "fixtures" / "objects2"
STORED = {name: torch.from_numpy(array) for name, array in np.load(FOLDER / "expected.npz").items()}
NAMES = list(uncalibrated())


def unpickled(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


check = partial(check_predictor, STORED)


@pytest.mark.parametrize("name", NAMES)
def test_files_state_dicts_and_pickles(name, tmp_path):
    fresh = uncalibrated()[name]
    fresh.load_state_dict(torch.load(FOLDER / "state_dicts.pt", weights_only=True)[name])
    for predictor in (tacp.load(FOLDER / f"{name}.tacp"), fresh, unpickled("predictors")[name]):
        check(name, predictor)
    predictor.save(tmp_path / "again.tacp")
    check(name, tacp.load(tmp_path / "again.tacp"))


@pytest.mark.parametrize("name", [name for name in NAMES if "trials" not in name])
def test_a_half_fed_calibrator_takes_the_other_rows(name):
    calibrator = unpickled("calibrators")[name]
    assert len(calibrator) == 40
    logits, given = inputs(name, STORED, slice(40, 100))
    calibrator.update(logits, STORED["labels"][40:100], **given)
    check(name, calibrator.finish())


def test_trial_results_keep_their_figures():
    for name, result in unpickled("results").items():
        torch.testing.assert_close(result.coverage, STORED[f"{name}/coverage"])
        torch.testing.assert_close(result.avg_size, STORED[f"{name}/avg_size"])
        assert "Coverage" in repr(result)


def test_a_used_pool_runs_again():
    result = unpickled("pool").run(uncalibrated()["tacp"], STORED["splits"])
    torch.testing.assert_close(result.avg_size, STORED["tacp/avg_size"])


def test_a_lightning_checkpoint_opens_alone_and_in_a_trainer():
    from lightning_kit import Net, loader, trainer, tuned

    callback = tacp.ConformalCallback(tuned())
    trainer(callback).test(Net(), loader(), ckpt_path=FOLDER / "checkpoint.ckpt", verbose=False)
    for predictor in (tacp.load(FOLDER / "checkpoint.ckpt"), callback.predictor):
        assert torch.equal(predictor(STORED["logits"][:, :5], STORED["u"]), STORED["checkpoint/sets"])
    check("pas-bands", unpickled("callback").predictor)
