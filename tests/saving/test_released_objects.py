"""What release 0.1.0 pickled or imported still works, and new pickles name nothing of the layout."""

import importlib
import io
import pickle
import pickletools
import re
from pathlib import Path

import numpy as np
import own_parts
import pytest
import torch
from serving_cases import COUNTS, calibrate, calibrated, inputs_for, simulate, uncalibrated

import tacp_torch as tacp
from tacp_torch.saving import from_bytes, to_bytes
from tacp_torch.support.moved import MOVED

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
FOLDER = Path(__file__).parents[1] / "fixtures" / "objects1"
EXPECTED = {name: torch.from_numpy(array) for name, array in np.load(FOLDER / "expected.npz").items()}


def check(name, predictor):
    logits, u = inputs_for(predictor, EXPECTED["logits"]), EXPECTED["u"]
    assert torch.equal(predictor(logits, u), EXPECTED[f"{name}/sets"]), name
    assert torch.equal(predictor.with_alpha(0.3)(logits, u), EXPECTED[f"{name}/sets_at_0.3"]), name
    assert torch.equal(predictor.thresholds, EXPECTED[f"{name}/thresholds"]), name


def old_predictors():
    return pickle.loads((FOLDER / "predictors.pickle").read_bytes())


def test_pickles_give_the_same_sets_and_can_be_stored_and_calibrated_again():
    predictors = old_predictors()
    assert len(predictors) == 15
    assert predictors["subclassed-predictor"].name == "mine"
    classes = [own_parts.Named, own_parts.OddClasses, own_parts.Steeper, own_parts.Tilted]
    for name, predictor in predictors.items():
        check(name, predictor)
        check(name, pickle.loads(pickle.dumps(predictor)))
        check(name, from_bytes(to_bytes(predictor), classes=classes))
        assert not calibrate(predictor, *simulate(200)).thresholds.isnan().any()


def test_whole_modules_and_state_dicts():
    modules = torch.load(FOLDER / "modules.pt", weights_only=False)
    states = torch.load(FOLDER / "state_dicts.pt", weights_only=True)
    for name, served in modules.items():
        assert not any(module.training for module in served.modules())
        assert served.state_dict().keys() == {f"1.{key}" for key in states[name]}
        check(name, served[1])
    for name, fresh in uncalibrated().items():
        fresh.load_state_dict(states[name])
        check(name, fresh)


def test_other_objects():
    found, (logits, labels) = pickle.loads((FOLDER / "others.pickle").read_bytes()), simulate(60)
    found["calibrator"].update(logits[30:], labels[30:])
    assert torch.equal(found["calibrator"].finish().thresholds, EXPECTED["calibrator/thresholds"])
    again = found["pool"].run(tacp.ConformalPredictor(tacp.APS()), tacp.random_splits(60, trials=2))
    assert torch.equal(again.avg_size, EXPECTED["result/avg_size"])
    assert torch.equal(found["result"].avg_size, EXPECTED["result/avg_size"])
    assert torch.equal(found["score"](logits), tacp.PAS(COUNTS)(logits))
    assert not found["uncalibrated"].is_calibrated
    assert "Standard" in repr(found["comparison"])
    assert found["metric"](torch.ones(1, 8, dtype=torch.bool), labels[:1]) == pytest.approx(10)
    check("aps-tacp", found["callback"].predictor)


def test_a_new_pickle_names_only_the_package():
    for predictor in calibrated(rows=60).values():
        texts = [argument for _, argument, _ in pickletools.genops(pickle.dumps(predictor)) if type(argument) is str]
        assert not [text for text in texts if re.match(r"tacp_torch\.", text)]


def test_a_pickle_keeps_options_attributes_hooks_and_shared_parts():
    score = tacp.APS()
    first, second = (tacp.ConformalPredictor(score).calibrate(*simulate(50)) for _ in range(2))
    first.allow_empty, first.note = False, "for the clinic"
    first.register_forward_pre_hook(print)
    file = io.BytesIO()
    torch.save([first, second], file)
    file.seek(0)
    first, second = torch.load(file, weights_only=False)
    assert (first.allow_empty, first.note, first.score) == (False, "for the clinic", second.score)
    assert list(first._forward_pre_hooks.values()) == [print]


def test_a_newer_pickle_asks_for_an_upgrade():
    function, (version, *rest), _ = tacp.APS().__reduce_ex__(2)
    with pytest.raises(ValueError, match="Upgrade"):
        function(version + 2, *rest)  # the next is for a part with assigned constants


@pytest.mark.parametrize(
    "path",
    [
        *("arguments.ConformalWarning", "calibrator.Calibrator", "draws.random_splits", "memory.memory_budget"),
        *("results.TrialResult", "rows.Rows", "trials.Pool", "trials.run_trials", "predictor.ConformalPredictor"),
    ],
)
def test_public_names_are_where_they_were(path):
    module, name = path.split(".")
    assert getattr(importlib.import_module(f"tacp_torch.{module}"), name) is getattr(tacp, name)


def test_every_old_module_imports():
    for name in MOVED:
        module = importlib.import_module(f"tacp_torch.{name}")
        assert all(getattr(module, each) is not None for each in module.__all__)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("tacp_torch.never_existed")
