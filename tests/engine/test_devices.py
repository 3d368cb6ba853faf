"""Staying on the device, shown without one: fake CUDA tensors refuse mixed devices and reads of their values."""

import pytest
import torch
from device_ops import count, count_trials
from methods import HEAD, PENALTIES, QUANTILES, SCORES, build, simulate
from timing.counting import Operations, fake_cuda, plain_path

import tacp_torch as tacp

PARTS = [
    *((score, penalty, "Standard") for score, penalty in zip(SCORES, list(PENALTIES) * 3, strict=False)),
    *(("APS", penalty, quantile) for quantile, penalty in zip(QUANTILES, ["TACP", "none"] * 5, strict=False)),
    ("PAS", "SoftTACP", "Clustered"),
]
WIDE = [3000 // rank for rank in range(1, 301)]


def exercise(predictor, device):
    logits, labels = torch.empty(40, 8, device=device), torch.empty(40, dtype=torch.long, device=device)
    splits = tacp.random_splits(40, trials=10, device=device)
    outputs = list(tacp.run_trials(predictor, logits, labels, splits, head=HEAD).as_dict().values())
    calibrator = tacp.Calibrator(predictor)
    calibrator.update(logits, labels)
    calibrator.update(logits.half(), labels)
    outputs += [calibrator.finish()(logits), predictor.thresholds, predictor.sets_at(logits, [0.2])]
    outputs += [predictor.calibrate(logits, labels, mask=splits)(logits), predictor.scores(logits)]
    if isinstance(predictor.quantile, tacp.Standard):
        outputs.append(predictor.p_values(logits))
    assert {output.device for output in outputs} == {device}


@pytest.mark.parametrize("parts", PARTS, ids="-".join)
def test_every_path_runs_on_a_device_that_cannot_be_read(parts):
    budget = {"size_budget": 2, "allow_empty": False} if parts[1] == "SoftTACP" else {}
    predictor = build(*parts, validate_args=False, **budget)
    with fake_cuda() as device, Operations() as operations:
        exercise(predictor, device)
    assert operations.kernels > 0
    assert operations.syncs == 0


@pytest.mark.parametrize("classes", [8, 300])
@pytest.mark.parametrize("score", [tacp.LAC, tacp.APS, tacp.RAPS])
def test_without_its_shortcuts_a_cpu_runs_the_operations_of_a_gpu(score, classes):
    def operations_on(device):
        logits, labels = torch.randn(40, classes, device=device), torch.arange(40, device=device) % classes
        predictor = tacp.ConformalPredictor(score(), validate_args=False).to(device)
        splits = tacp.random_splits(40, trials=3, device=device)
        with tacp.memory_budget(256), Operations() as operations:
            tacp.run_trials(predictor, logits, labels, splits)
            predictor.calibrate(logits, labels)(logits)
        return {name: size for name, size in operations.bytes_by_name.items() if name != "_to_copy"}

    with fake_cuda() as device:
        on_gpu = operations_on(device)
    assert operations_on("cpu") != on_gpu
    with plain_path():
        assert operations_on("cpu") == on_gpu


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("parts", [("LAC",), ("APS",), ("APS", "TACP")], ids="-".join)
def test_trials_skip_the_same_work_with_checks_off_and_wait_no_more_for_more_trials(parts):
    logits, labels, _ = simulate(2000, WIDE)
    score = getattr(tacp, parts[0])()
    predictor = tacp.ConformalPredictor(score, tacp.TACP(WIDE) if "TACP" in parts else None)

    def counted(checks, trials):
        return count_trials(predictor, checks, logits, labels, tacp.random_splits(2000, trials=trials))

    checked, unchecked = counted(True, 60), counted(False, 60)
    assert unchecked.bytes < 1.1 * checked.bytes
    assert 0 < unchecked.syncs == counted(False, 20).syncs < checked.syncs


@pytest.mark.parametrize("parts", PARTS, ids="-".join)
def test_serving_and_feeding_never_wait_with_checks_off_even_if_they_could(parts):
    logits, labels, _ = simulate(200)
    predictor = build(*parts, validate_args=False).calibrate(logits, labels)
    with plain_path(), Operations(as_device=True) as operations:
        predictor(logits)
        tacp.Calibrator(predictor).update(logits, labels)
    assert (operations.syncs, operations.kernels > 0) == (0, True)


def test_the_count_of_waits_would_notice_one():
    with fake_cuda() as device, Operations() as operations:
        torch.empty(3, device=device).cpu()
    assert operations.syncs == 1


def test_meta_tensors_run_and_do_not_cost_a_calibration():
    exercise(build("APS", "TACP", validate_args=False), torch.device("meta"))
    logits, labels, u = simulate(50)
    predictor = build("APS", "TACP", validate_args=False).calibrate(logits, labels)
    before = predictor(logits, u)
    assert predictor(logits.to("meta")).is_meta
    assert torch.equal(predictor(logits, u), before)


@pytest.mark.parametrize(
    "parts",
    [
        lambda counts, grid: (tacp.APS(), tacp.TACP(counts, lam=grid)),
        lambda counts, grid: (tacp.PAS(counts, gamma=grid), tacp.SoftTACP(counts, k_r=grid), tacp.RC3P()),
        lambda counts, grid: (tacp.RAPS(), None, tacp.Clustered()),
    ],
)
def test_operations_do_not_grow_with_trials_classes_or_grid(parts):
    found = set()
    for classes, trials, grid in [(600, 10, [1, 2]), (3000, 200, range(1, 9))]:
        with tacp.memory_budget(2**20):
            predictor = tacp.ConformalPredictor(*parts([1] * classes, grid), validate_args=False)
            found.add(tuple((ops.kernels, ops.syncs) for ops in count(predictor, 500, classes, trials)))
    (((in_trials, trial_syncs), (in_forward, forward_syncs)),) = found
    assert in_trials > in_forward > 0
    assert trial_syncs == forward_syncs == 0


@pytest.mark.parametrize("parts", [("APS", "none", "Classwise"), ("APS", "SoftTACP")], ids="-".join)
def test_trials_never_hold_all_their_sets(parts):
    with tacp.memory_budget(2):
        in_trials, _ = count(build(*parts, validate_args=False), 2000, 8, 30)
    assert in_trials.largest <= 30 * 2000 * 8 // 4
