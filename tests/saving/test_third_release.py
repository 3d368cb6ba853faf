"""What release 380da02 stored, for a spread of methods, still gives the sets and figures that it gave."""

import gzip
import io
import json
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import own_parts
import pytest
import torch
from fixed_rows import scaling_rows_by_place
from stored_cases import CLASS_NAMES, check_predictor, inputs, labels_for, uncalibrated_of_third_release

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
FOLDER = Path(__file__).parents[1] / "fixtures" / "objects3"
STORED = {name: torch.from_numpy(array) for name, array in np.load(FOLDER / "expected.npz").items()}
REPORTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
NAMES = list(uncalibrated_of_third_release(STORED))
SINGLE_TRIAL = [name for name in NAMES if "trials" not in name]
OWN_CLASSES = [value for value in vars(own_parts).values() if isinstance(value, type)]


def unzipped(name):
    return gzip.decompress((FOLDER / f"{name}.gz").read_bytes())


def unpickled(name):
    return pickle.loads(unzipped(f"{name}.pickle"))


def one_at_a_time(load_all):
    """Gives an entry of `load_all()` by name, never the same object twice. It loads again only when it must."""
    unused = {}

    def take(name):
        if name not in unused:
            unused.update(load_all())
        return unused.pop(name)

    return take


pickled_predictor = one_at_a_time(partial(unpickled, "predictors"))
pickled_calibrator = one_at_a_time(partial(unpickled, "calibrators"))
new_predictor = one_at_a_time(partial(uncalibrated_of_third_release, STORED))
stored_state = one_at_a_time(lambda: torch.load(io.BytesIO(unzipped("state_dicts.pt")), weights_only=True))


def restored(name, way):
    if way == "file":
        return tacp.load(FOLDER / f"{name}.tacp", classes=OWN_CLASSES)
    if way == "pickle":
        return pickled_predictor(name)
    predictor = new_predictor(name)
    predictor.load_state_dict(stored_state(name))
    return predictor


check = partial(check_predictor, STORED)


def check_row_summary(name, predictor):
    """An audit still knows what the calibration rows looked like."""
    logits, given = inputs(name, STORED, slice(100, None))
    report = tacp.audit(predictor, logits, labels_for(name, STORED, slice(100, None)), **given)
    drifts = list(report.drift)
    if name in ("scaled-by-calibration", "scaled-unknown"):  # 0.3 did not know the bands of a scaling's counts
        assert drifts.pop(2).name.startswith("Top class is in Band")
    torch.testing.assert_close(torch.tensor([drift.before for drift in drifts]), STORED[f"{name}/drift_before"])


@pytest.mark.parametrize("way", ["file", "state_dict", "pickle"])
@pytest.mark.parametrize("name", NAMES)
def test_a_predictor_opens_whole_and_can_be_stored_again(name, way, tmp_path):
    predictor = restored(name, way)
    check(name, predictor)
    if name in SINGLE_TRIAL:
        check_row_summary(name, predictor)
    predictor.save(tmp_path / "again.tacp")
    check(name, tacp.load(tmp_path / "again.tacp", classes=OWN_CLASSES))
    check(name, pickle.loads(pickle.dumps(predictor)))


@pytest.mark.parametrize("way", ["file", "pickle"])
@pytest.mark.parametrize("name", SINGLE_TRIAL)
@scaling_rows_by_place()
def test_a_predictor_can_be_calibrated_again(name, way):
    logits, given = inputs(name, STORED, slice(100))
    check(name, restored(name, way).calibrate(logits, labels_for(name, STORED, slice(100)), **given))


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_names_heads_and_own_classes_are_kept(way):
    assert restored("pooling", way).class_names == CLASS_NAMES
    assert restored("assigned-head", way).head.nonzero().flatten().tolist() == [0, 3, 6]
    assert restored("scaled-by-user", way).scaling.is_fitted
    assert not restored("scaled-by-calibration", way).scaling.is_fitted
    assert restored("own-predictor", way).name == "mine"
    assert "80% in the head and 90% in the tail" in restored("own-quantile", way).guarantee


@pytest.mark.parametrize("name", ["assigned-head", "own-tacp"])
def test_the_head_of_a_pickled_calibration_stays_fixed(name):
    with pytest.raises(AttributeError, match="in use by a calibration"):
        restored(name, "pickle").penalty.head = torch.arange(8) < 4


@pytest.mark.parametrize("name", SINGLE_TRIAL)
@scaling_rows_by_place()
def test_a_half_fed_calibrator_takes_the_other_rows(name):
    calibrator = pickled_calibrator(name)
    assert len(calibrator) == 40
    logits, given = inputs(name, STORED, slice(40, 100))
    calibrator.update(logits, labels_for(name, STORED, slice(40, 100)), **given)
    predictor = calibrator.finish()
    check(name, predictor)
    check_row_summary(name, predictor)


def test_a_half_fed_calibrator_goes_on_with_its_own_draws():
    calibrator = pickled_calibrator("seeded")
    calibrator.update(STORED["logits"][40:100], STORED["labels"][40:100])
    torch.testing.assert_close(calibrator.finish().thresholds, STORED["seeded/thresholds"])


def test_trial_results_keep_their_figures():
    results = unpickled("results")
    assert list(results) == NAMES
    for name, result in results.items():
        torch.testing.assert_close(result.coverage, STORED[f"{name}/coverage"])
        torch.testing.assert_close(result.avg_size, STORED[f"{name}/avg_size"])
        assert "Coverage" in repr(result)
    assert results["pooling"].band_coverage.shape == (2, 3)


@scaling_rows_by_place()
def test_a_used_pool_runs_again():
    pool, predictors = unpickled("pool"), uncalibrated_of_third_release(STORED)
    for name in ("tacp", "scaled-by-calibration"):
        torch.testing.assert_close(pool.run(predictors[name], STORED["splits"]).avg_size, STORED[f"{name}/avg_size"])


@pytest.mark.parametrize("name", ["comparison", "frontier"])
def test_a_comparison_keeps_its_figures(name):
    comparison = unpickled("comparisons")[name]
    sizes = torch.tensor([entry.mean("avg_size") for entry in comparison.entries])
    torch.testing.assert_close(sizes, STORED[f"{name}/avg_size"])
    assert len(comparison.records()) == len(sizes)
    assert "AvgSize" in repr(comparison)


def test_a_frontier_keeps_its_advice():
    frontier = unpickled("comparisons")["frontier"]
    assert frontier.recommendation.entry is frontier.entries[REPORTED["frontier/recommended"]]
    assert frontier.with_aim("size").recommendation.entry in frontier.entries


def test_band_summaries_are_those_of_their_predictors():
    summaries = unpickled("band_summaries")
    for name, summary in summaries.items():
        again = restored(name, "file").band_summary()
        assert type(summary) is type(again)
        torch.testing.assert_close(tuple(summary), tuple(again))
    assert "Promised" in repr(summaries["pooling"])


@pytest.mark.parametrize("name", ["pooling", "groups", "floor-unknown"])
def test_an_audit_keeps_its_findings(name):
    report, expected = unpickled("audits")[name], REPORTED[f"{name}/audit"]
    assert isinstance(report, tacp.Audit)
    found = json.loads(json.dumps(report.to_dict()))
    assert {key: found[key] for key in expected} == expected
    assert "Coverage" in repr(report)


@pytest.mark.parametrize(("name", "kind"), [("warning", tacp.ConformalWarning), ("error", tacp.OutOfReachError)])
def test_a_warning_and_an_error_keep_their_words_and_fields(name, kind):
    trouble, fields = unpickled("troubles")[name], dict(REPORTED[name])
    assert isinstance(trouble, kind)
    assert str(trouble) == fields.pop("text")
    assert {field: getattr(trouble, field) for field in fields} == fields


def test_a_lightning_checkpoint_opens_alone_and_in_a_trainer():
    from lightning_kit import Net, loader, trainer, tuned

    callback = tacp.ConformalCallback(tuned())
    trainer(callback).test(Net(), loader(), ckpt_path=FOLDER / "checkpoint.ckpt", verbose=False)
    for predictor in (tacp.load(FOLDER / "checkpoint.ckpt"), callback.predictor):
        assert torch.equal(predictor(STORED["logits"][:, :5], STORED["u"]), STORED["checkpoint/sets"])
    assert tacp.load(FOLDER / "checkpoint.ckpt").class_names == CLASS_NAMES[:5]


def test_pickled_callbacks_keep_their_predictors_and_run_again():
    from lightning_kit import Net, loader, trainer, validate

    callbacks = unpickled("callbacks")
    check("pooling", callbacks["fresh"].predictor)
    used, model = callbacks["validated"], Net()
    assert torch.equal(used.predictor(STORED["logits"][:, :5], STORED["u"]), STORED["checkpoint/sets"])

    model.load_state_dict(torch.load(FOLDER / "checkpoint.ckpt", weights_only=True)["state_dict"])
    (tested,) = trainer(used).test(model, loader(), verbose=False)  # it still knows the weights that it calibrated
    assert tested["conformal/test_coverage"] > 0.8
    assert validate(used, Net(), loader())["conformal/coverage"] > 0.7
