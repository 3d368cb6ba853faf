"""Class names that reach us twice must come in one order."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

import tacp_torch as tacp
from tacp_torch.data import simulated_outputs

NAMES = ["owl", "cat", "fox", "dog"]
DATA = simulated_outputs(rows=400, num_classes=4, mu=5)
Y, COUNTS = DATA.labels, DATA.class_counts.tolist()
FRAME = pd.DataFrame(DATA.logits.numpy(), columns=NAMES)
SORTED = FRAME.sort_index(axis=1)


def refused():
    return pytest.raises(ValueError, match=r"another order .* class 0 is '\w+' in the first")


def lac(**options):
    return tacp.ConformalPredictor(tacp.LAC(), **options)


@pytest.mark.parametrize("call", ["forward", "scores", "probabilities", "p_values"])
@pytest.mark.parametrize("named_by", ["class_names", "frame", "counts"])
def test_new_rows_must_follow_the_names_from_any_source(call, named_by):
    counts = pd.Series([COUNTS[0], COUNTS[2], COUNTS[1], COUNTS[3]], index=NAMES) if named_by == "counts" else COUNTS
    predictor = tacp.ConformalPredictor(tacp.PAS(counts), class_names=NAMES if named_by == "class_names" else None)
    predictor.validate_args = False
    predictor.calibrate(FRAME if named_by == "frame" else DATA.logits, Y)
    assert torch.equal(getattr(predictor, call)(FRAME), getattr(predictor, call)(DATA.logits))
    with refused():
        getattr(predictor, call)(SORTED)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (FRAME.iloc[0], SORTED.iloc[0]),
        (pa.Table.from_pandas(FRAME), pa.Table.from_pandas(SORTED)),
        (FRAME.add_prefix("p_"), SORTED.add_prefix("p_")),
        (FRAME.rename(columns=str.upper), SORTED.rename(columns=str.upper)),
    ],
    ids=["one row", "arrow", "prefix", "capitals"],
)
def test_other_forms_of_headings(right, wrong):
    predictor = lac(class_names=NAMES).calibrate(DATA.logits, Y)
    assert torch.equal(predictor(right), predictor(np.asarray(right)))
    with refused():
        predictor(wrong)


def test_classes_may_run_down_the_index():
    predictor = lac(class_dim=0).calibrate(FRAME.T, Y)
    assert torch.equal(predictor(FRAME.T.iloc[:, ::-1]), predictor(DATA.logits.T.flip(1)))
    with refused():
        predictor(SORTED.T)


def test_a_frame_without_names_is_read_by_position_but_must_keep_its_order():
    unnamed = pd.DataFrame(DATA.logits.numpy())
    predictor = lac(class_names=["0", "1", "3", "2"]).calibrate(unnamed, Y)
    assert torch.equal(predictor(unnamed), predictor(DATA.logits))
    with refused():
        lac().calibrate(unnamed, Y)(unnamed[[1, 0, 2, 3]])


def test_the_order_of_calibration_is_stored_in_the_oldest_format(tmp_path):
    predictor = lac().calibrate(FRAME, Y)
    predictor.save(tmp_path / "p.tacp")
    assert b'\\"format\\": 1' in (tmp_path / "p.tacp").read_bytes()
    loaded = lac()
    loaded.load_state_dict(predictor.state_dict())
    for copy in (
        loaded,
        tacp.load(tmp_path / "p.tacp"),
        pickle.loads(pickle.dumps(predictor)),
        predictor.with_alpha(0.2),
    ):
        assert copy.class_names is None
        with refused():
            copy.sets_at(SORTED, [0.1])
    assert predictor.calibrate(DATA.logits, Y)(SORTED).shape == (400, 4)  # these rows had no headings


def test_a_calibrator_refuses_a_batch_in_another_order_and_keeps_the_others():
    calibrator = tacp.Calibrator(lac())
    calibrator.update(FRAME, Y)
    with refused():
        calibrator.update(SORTED, Y)
    assert len(calibrator) == 400
    with refused():
        calibrator.finish()(SORTED)


BY_NAME = pd.Series(COUNTS, index=NAMES).sort_index()
SPLITS = tacp.random_splits(400, trials=2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: lac(class_names=NAMES).calibrate(SORTED, Y),
        lambda: tacp.for_long_tail(BY_NAME, class_names=NAMES),
        lambda: tacp.for_long_tail(BY_NAME).calibrate(FRAME, Y),
        lambda: lac(scaling=tacp.ClassScaling(BY_NAME), class_names=NAMES),
        lambda: tacp.run_trials(lac(class_names=NAMES), SORTED, Y, SPLITS),
        lambda: tacp.run_trials(lac(), FRAME, Y, SPLITS, class_counts=BY_NAME),
        lambda: tacp.compare(FRAME, Y, class_counts=BY_NAME),
        lambda: tacp.audit(lac().calibrate(FRAME, Y), SORTED, Y),
        lambda: tacp.ClassScaling(BY_NAME).fit(FRAME, Y),
        lambda: tacp.ClassScaling(COUNTS).fit(FRAME, Y)(SORTED),
        lambda: lac(scaling=tacp.ClassScaling(COUNTS).fit(FRAME, Y)).calibrate(SORTED, Y),
        lambda: tacp.label_lists(SORTED > 0, SORTED, class_names=NAMES),
        lambda: pickle.loads(pickle.dumps(tacp.for_long_tail(BY_NAME, validate_args=False).calibrate(DATA.logits, Y)))(
            FRAME
        ),
        lambda: tacp.estimate_prior(FRAME, Y, SORTED),
    ],
)
def test_every_other_route(call):
    with refused():
        call()


@pytest.mark.parametrize(
    "take", [tacp.PartitionWise, tacp.PartialPooling, lambda head: tacp.run_trials(lac(), FRAME, Y, SPLITS, head=head)]
)
def test_a_series_whose_index_numbers_the_classes_in_another_order(take):
    is_common = pd.Series([2, 2, 2, 0, 0, 1, 3]).value_counts() > 1
    with pytest.raises(ValueError, match="its index is not 0, 1, 2"):
        take(is_common)
    take(is_common.sort_index())


@pytest.mark.parametrize(
    ("first", "later"),
    [
        ([1, 2, 3, 4], [0, 1, 2, 3]),  # `read_csv(header=None)`, with and without a column of labels in front
        (["V2", "V3", "V4", "V5"], ["V1", "V2", "V3", "V4"]),
        ([0, 1, 3, 4], [0, 1, 2, 3]),
        ([1, 2, 3, 4], ["logit_0", "logit_1", "logit_2", "logit_3"]),
    ],
)
def test_columns_that_are_counted_from_another_start_are_in_the_same_order(first, later):
    first_frame, later_frame = FRAME.set_axis(first, axis=1), FRAME.set_axis(later, axis=1)
    for predictor in (lac().calibrate(first_frame, Y), lac(class_names=first).calibrate(later_frame, Y)):
        assert torch.equal(predictor(later_frame), predictor(DATA.logits))
        with refused():
            predictor(first_frame.iloc[:, [1, 0, 2, 3]])


def test_names_that_are_set_later_must_follow_the_frame_of_calibration():
    predictor = lac().calibrate(FRAME, Y)
    with refused():
        predictor.class_names = sorted(NAMES)
    predictor.class_names = [name.title() for name in NAMES]
    assert predictor.class_names[0] == "Owl"


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("names", [NAMES, None], ids=["class_names", "frame"])
def test_audited_sets_follow_the_names_from_either_source(names):
    predictor = lac(class_names=names).calibrate(FRAME[:200], Y[:200])
    sets = predictor(FRAME)
    frame, expected = pd.DataFrame(sets.numpy(), columns=NAMES), tacp.audit(predictor, labels=Y, sets=sets).coverage
    by_name = frame.sort_index(axis=1)
    lists = tacp.label_lists(sets, FRAME, class_names=NAMES)
    for form in (by_name, pa.Table.from_pandas(by_name), frame.add_prefix("has_"), lists):
        assert tacp.audit(predictor, labels=Y, sets=form).coverage == expected
    with refused():
        tacp.audit(predictor, labels=Y, sets=by_name.add_prefix("has_"))


@pytest.mark.parametrize("index", [[1, 2, 3, 4], [0, 1, 3, 7]])
def test_groups_and_a_head_may_be_indexed_by_rising_class_numbers(index):
    head = pd.Series([True, True, False, False], index)
    assert tacp.PartitionWise(head).head.tolist() == head.tolist()
    tacp.run_trials(lac(), DATA.logits, Y, SPLITS, head=head)


@pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
def test_shuffled_numbers_are_read_by_position_aloud_unless_they_are_the_names():
    frame = pd.DataFrame(DATA.logits.numpy(), columns=[1, 0, 2, 3])
    predictor = lac().calibrate(DATA.logits, Y)
    with pytest.warns(tacp.ConformalWarning, match="read by position"):
        predictor(frame)
    predictor.class_names = frame.columns
    assert torch.equal(predictor(frame), predictor(DATA.logits))
