"""Every route to a set gives the sets of the plain definition, for methods and rows that hypothesis draws.

`TACP_PROPERTY_CASES=5000 pytest tests/engine/test_properties.py` makes a long run, and `TACP_PROPERTY_SEED` varies it.
"""

import copy
import io
import os
import pickle
import random
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import reference
import torch
from bounds import Bounds
from drawn import WITH_P_VALUES, case_from, cases
from hypothesis import HealthCheck, Phase, given, reject, seed, settings
from serving_cases import Served

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings(
    "ignore::tacp_torch.ConformalWarning", "ignore::FutureWarning", "ignore::DeprecationWarning"
)
CASES = int(os.environ.get("TACP_PROPERTY_CASES", "100"))
SEED = int(os.environ.get("TACP_PROPERTY_SEED", "0"))


def drawing(share):
    """Run the test on this share of `CASES`."""
    count = max(round(share * CASES), 2)
    options = settings(max_examples=count, phases=[Phase.explicit, Phase.generate], suppress_health_check=HealthCheck)
    return lambda test: seed(f"{SEED} {test.__name__}")(options(given(cases())(test)))


def shortcuts(on):
    """What the variable `TACP_SHORTCUTS` sets."""
    return mock.patch("tacp_torch.ops.placement.SHORTCUTS", on)


class Checked:
    """A case's predictor, calibrated on its first split, with the bounds that the definition puts on its sets."""

    def __init__(self, case):
        self.case, self.rows, self.splits = case, case.rows(), case.splits()
        self.calibration_rows = own = self.rows[self.splits[0]]
        self.predictor = self.in_reach(lambda: case.predictor().calibrate(own.values, own.labels, **own.given))
        self.known_bounds = {}
        self.bounds = self.bounds_for(self.splits[0], self.predictor.tuned)

    def in_reach(self, calibrate):
        """A cap or unknown rows may put the promise out of reach, and the refusal must then name that option."""
        try:
            return calibrate()
        except ValueError as error:
            if any(name in self.case.options and name in str(error) for name in ("max_size", "unknown_index")):
                reject()
            raise

    def bounds_for(self, mask, tuned, alpha=None):
        """The rows of each group, with their `Bounds`. Routes that agree on the tuned values share them."""
        key = repr((mask.tolist(), {name: value.flatten().tolist() for name, value in tuned.items()}, alpha))
        if key in self.known_bounds:
            return self.known_bounds[key]
        groups, holds_out = self.rows.groups, self.case.is_tuned and self.predictor.tuning == "holdout"
        members = [torch.ones_like(mask)] if groups is None else [groups == group for group in groups.unique()]
        found = []
        for place, own in enumerate(members):
            values = {name: float(value.flatten()[place]) for name, value in tuned.items()}
            bounds = Bounds(self.predictor, self.rows[own], mask[own], values, holds_out=holds_out, alpha=alpha)
            found.append((own.numpy(), bounds))
        self.known_bounds[key] = found
        return found

    def sets_of(self, predictor):
        return predictor(self.rows.values, **self.rows.given)

    def check(self, route, sets, bounds=None):
        assert (sets.dtype, sets.shape) == (torch.bool, self.rows.values.shape), route
        for members, own in bounds or self.bounds:
            found = sets.numpy()[members]
            for fault, wrong in (("lacks", own.must & ~found), ("holds", found & ~own.may)):
                if wrong.any():
                    at = tuple(np.argwhere(wrong)[0].tolist())
                    raise AssertionError(
                        f"{route} wrongly {fault} {wrong.sum()} labels. That at {at} in its group scores "
                        f"{own.scores[at]} against a limit from {own.least[at]} to {own.most[at]}."
                    )


def check_parts(checked):
    """The reference takes heads and tuned values from the predictor, so hold them to what was asked for."""
    case, predictor = checked.case, checked.predictor
    for asked, part in ((case.penalty, predictor.penalty), (case.quantile, predictor.quantile)):
        if asked and "eta" in asked.arguments:
            eta = asked.arguments["eta"]  # a float32 may be read as its digits or as its value
            heads = [reference.head_of(case.counts, reading).tolist() for reading in (eta, float(eta))]
            assert part.head.tolist() in ([asked.arguments["head"]] if asked.arguments.get("head") else heads)
    asked = case.score.arguments | (case.penalty.arguments if case.penalty else {})
    asked["score_lam"] = case.score.arguments.get("lam")
    for name, values in predictor.tuned.items():
        if asked[name] is not None and (case.penalty is None or asked.get("lam") is not None or name != "k_r"):
            allowed = [*np.atleast_1d(asked[name]), *[0] * ("size_budget" in case.options)]
            assert all(np.isclose(value, allowed).any() for value in values.flatten().tolist()), name


def check_forward(checked):
    predictor, rows = checked.predictor, checked.rows
    before = rows.values.clone()
    checked.check("forward", checked.sets_of(predictor))
    assert torch.equal(rows.values, before)
    pieces = [rows[0], rows[1:2], rows[2:2], rows[2:9], rows[9:]]
    sets = [predictor(piece.values, **piece.given).view(-1, rows.values.shape[-1]) for piece in pieces]
    checked.check("forward in batches", torch.cat(sets))
    with tacp.memory_budget(0.05):
        checked.check("forward in chunks", checked.sets_of(predictor))

    pixels = copy.deepcopy(predictor)
    pixels.class_dim = 1
    given = {name: value.view(2, -1) for name, value in rows.given.items()}
    checked.check("class_dim", pixels(rows.values.unflatten(0, (2, -1)).mT, **given).mT.flatten(0, 1))


def check_calibrator(checked):
    calibrator, rows = tacp.Calibrator(checked.case.predictor(), ignore_index=-100), checked.calibration_rows
    for piece in (rows[:1], rows[1:1], rows[1:4]):
        calibrator.update(piece.values, piece.labels, **piece.given)
    calibrator = pickle.loads(pickle.dumps(calibrator))
    calibrator.update(rows[:2].values, torch.full((2,), -100), **rows[:2].given)
    calibrator.update(rows[4:].values, rows[4:].labels, **rows[4:].given)
    predictor = calibrator.finish()
    checked.check("Calibrator", checked.sets_of(predictor), checked.bounds_for(checked.splits[0], predictor.tuned))


def check_p_values(checked):
    predictor, rows = checked.predictor, checked.rows
    if checked.case.quantile.name not in WITH_P_VALUES:
        return
    p_values = predictor.p_values(rows.values, **rows.given)
    for members, bounds in checked.bounds:
        (least, most), found = bounds.p_values(), p_values.numpy()[members]
        assert ((least - 1e-6 <= found) & (found <= most + 1e-6))[bounds.surely_allowed].all(), "p-values"
    if predictor.allow_empty and predictor.confidence is None and "max_size" not in checked.case.options:
        checked.check("p_values > alpha", p_values > predictor.alpha)


def check_other_alpha(checked):
    other = checked.in_reach(lambda: checked.predictor.with_alpha(0.4))
    checked.check("with_alpha", checked.sets_of(other), checked.bounds_for(checked.splits[0], other.tuned, 0.4))
    torch.testing.assert_close(other.tuned, checked.predictor.tuned, rtol=0, atol=0)
    checked.check("with_alpha and back", checked.sets_of(other.with_alpha(checked.predictor.alpha)))


def stored(case, predictor):
    """The predictor after each way to store or copy it."""
    with tempfile.TemporaryDirectory() as folder:
        predictor.save(Path(folder) / "predictor.tacp")
        yield "file", tacp.load(Path(folder) / "predictor.tacp")
    yield "pickle", pickle.loads(pickle.dumps(predictor))
    yield "half", copy.deepcopy(predictor).half()
    file = io.BytesIO()
    torch.save(predictor.state_dict(), file)
    for route, fresh in (("state_dict", case.predictor()), ("to_empty", case.predictor().to_empty(device="cpu"))):
        fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        yield route, fresh


def check_storage(checked):
    for route, twin in stored(checked.case, checked.predictor):
        checked.check(route, checked.sets_of(twin))
        again = twin.with_alpha(twin.alpha)
        checked.check(f"with_alpha after {route}", checked.sets_of(again))
        assert twin.guarantee == checked.predictor.guarantee, route


def check_counts(result, trial, labels, test, bounds):
    """The test rows of one trial, by class and by size, lie between those of the smallest and the largest sets."""
    classes, tallies = result.by_class.shape[1], []
    for side in ("must", "may"):
        sets = np.zeros((len(labels), classes), dtype=bool)
        for members, own in bounds:
            sets[members] = getattr(own, side)
        covered = sets[range(len(labels)), labels] & test & (labels >= 0)
        at_least = (sets[test].sum(-1)[:, None] >= np.arange(classes + 1)).sum(0)
        tallies.append([np.bincount(labels[covered], minlength=classes), at_least, covered.sum() / test.sum()])
    found = {
        "covered rows of each class": result.by_class[trial, :, 1].numpy(),
        "sets of at least each size": result.by_size[trial].sum(-1).flip(0).cumsum(0).flip(0).numpy(),
        "coverage": result.coverage[trial].numpy(),
    }
    for (name, value), least, most in zip(found.items(), *tallies, strict=True):
        assert ((least - 1e-6 <= value) & (value <= most + 1e-6)).all(), f"run_trials miscounts the {name}"
    assert (
        result.by_class[trial].sum(-1).tolist() == np.bincount(labels[test & (labels >= 0)], minlength=classes).tolist()
    )


def check_trials(checked):
    case, rows, splits = checked.case, checked.rows, checked.splits
    given = {"logits": rows.values, "labels": rows.labels, **rows.given}
    together = checked.in_reach(lambda: case.predictor().calibrate(mask=splits, **given))
    sets, many = checked.sets_of(together), splits.repeat(1 + 4 * (case.seed % 2), 1)  # many trials take a fast path
    with tacp.memory_budget(0.05 if case.seed % 3 == 0 else 256):
        result = tacp.run_trials(case.predictor(), splits=many, **given)
    for trial, mask in enumerate(splits):
        tuned = {name: value[trial] for name, value in together.tuned.items()}
        bounds = checked.bounds_for(mask, tuned)
        checked.check(f"trial {trial} of calibrate", sets[trial], bounds)
        torch.testing.assert_close({name: value[trial - 3] for name, value in result.tuned.items()}, tuned)
        check_counts(result, trial - 3, rows.labels.numpy(), ~mask.numpy(), bounds)
    torch.testing.assert_close({name: value[0] for name, value in together.tuned.items()}, checked.predictor.tuned)


ROUTES = [check_parts, check_forward, check_calibrator, check_p_values, check_other_alpha, check_storage, check_trials]


@drawing(share=1)
def test_every_eager_route(case):
    with shortcuts(case.shortcuts):
        checked = Checked(case)
        for check in ROUTES:
            check(checked)
    with shortcuts(not case.shortcuts):
        checked.check("forward on the other path", checked.sets_of(checked.predictor))


@pytest.mark.parametrize("number", [0, 1601])
def test_a_randomised_penalty_keeps_its_draws_under_a_score_that_has_none(number):
    case = case_from(random.Random(number))
    assert case.penalty.arguments["randomized"]
    assert not case.predictor().score.randomized
    checked = Checked(case)
    check_other_alpha(checked)
    check_trials(checked)


def test_a_flat_log_loss_gives_one_trial_the_temperature_that_a_batch_gets():
    check_trials(Checked(case_from(random.Random(519877))))


def test_float64_penalties_of_two_classes_that_are_equal_only_on_paper_need_not_tie():
    case = case_from(random.Random(2953312042113))
    assert (case.penalty.name, case.rows().values.dtype) == ("SoftTACP", torch.float64)
    check_trials(Checked(case))


def exported(case):
    with shortcuts(case.shortcuts):
        checked = Checked(case)
    values, given = checked.rows.values, checked.rows.given
    inputs = (values.float() if values.dtype == torch.bfloat16 else values, *given.values())  # NumPy has no bfloat16
    return checked, torch.export.export(Served(checked.predictor, list(given)).eval(), inputs), inputs


@drawing(share=1 / 12)
def test_exported_programs(case):
    checked, program, inputs = exported(case)
    checked.check("torch.export", program.module()(*inputs))


@drawing(share=1 / 50)
def test_onnx(case):
    check_onnx(case)


def test_onnx_keeps_a_weighted_threshold_that_is_met_exactly():
    case = case_from(random.Random(40750065864))
    assert "weights" in case.extras
    check_onnx(case)


def check_onnx(case):
    onnxruntime = pytest.importorskip("onnxruntime")
    checked, program, inputs = exported(case)
    model = torch.onnx.export(program, dynamo=True, verbose=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())
    feed = {entry.name: tensor.numpy() for entry, tensor in zip(session.get_inputs(), inputs, strict=True)}
    checked.check("ONNX", torch.tensor(session.run(None, feed)[0]))
