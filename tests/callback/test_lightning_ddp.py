"""Two gloo processes on loopback. Starting them is slow, so one pair runs all the cases."""

import faulthandler
import os
import socket
import sys
import warnings
from unittest import mock

import overheads
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from lightning_kit import (
    COUNTS,
    Echo,
    K,
    Net,
    assert_calibrated_for,
    assert_same_calibration,
    data,
    lac,
    lac_threshold,
    loader,
    outputs,
    trainer,
    tuned,
    validate,
)
from processes import LOOPBACK, start_method
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, TensorDataset, WeightedRandomSampler

import tacp_torch as tacp

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="gloo is bound to a Unix loopback interface")
OWN_SAMPLER = {"use_distributed_sampler": False}


def classwise():
    return tacp.ConformalPredictor(tacp.LAC(), quantile=tacp.Classwise())


def plain():
    return tacp.ConformalPredictor(tacp.LAC())


def pooled():
    return tacp.for_long_tail(COUNTS, bands=2, unknown_index=-1)


def floored():
    scaling = tacp.ClassScaling(COUNTS, rows=40)
    return tacp.for_long_tail(COUNTS, bands=2, floor=0.7, scaling=scaling, unknown_index=-1, max_size=4)


def seventeen():
    """Class 0 has eight rows, one short of a finite threshold, and the sampler repeats one. Class 1 has twins."""
    logits = outputs(17)[0]
    logits[10] = logits[9]
    return logits, torch.tensor([0] * 8 + [1] * 9)


def tokens():
    logits, labels = outputs(21 * 6)
    labels[::4] = -100
    return logits.view(21, 6, K), labels.view(21, 6)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return zip(*self.rows, strict=True)


class Manual(Net):
    """Under manual optimisation, DDP does not share rank 0's BatchNorm statistics before a validation."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        self.manual_backward(super().training_step(batch, batch_idx))
        self.optimizers().step()


class Ignoring(Echo):
    def validation_step(self, batch, batch_idx):
        torch.nn.functional.cross_entropy(batch[0][batch[1] != 1], batch[1][batch[1] != 1], ignore_index=2)
        return batch[0]


def part(rows, which):
    return [field[which] for field in rows]


ODD, TURNED = outputs(121), [*range(60, 121), *range(60)]
REPEATS = [3, 3, *range(119), 0, 1, 50, 51]
UNKNOWN = ODD[0], ODD[1].where(torch.arange(121) % 40 > 0, -1)
CASES = {  # the predictor, the rows of a single process, each rank's loader, the Trainer's options
    "seventeen": (classwise, seventeen(), lambda rank: loader(*seventeen(), batch_size=4), {}),
    "tuned": (tuned, ODD, lambda rank: loader(*ODD, batch_size=30), {}),
    "pooled": (pooled, UNKNOWN, lambda rank: loader(*UNKNOWN), {}),
    "floored": (floored, UNKNOWN, lambda rank: loader(*UNKNOWN), {}),
    "tokens": (tuned, tokens(), lambda rank: loader(*tokens(), batch_size=4), {}),
    "shuffled": (tuned, ODD, lambda rank: loader(*ODD, sampler=DistributedSampler(TensorDataset(*ODD))), {}),
    "wrapped": (tuned, part(ODD, TURNED), lambda rank: loader(*ODD, sampler=TURNED), {}),
    "strided": (tuned, ODD, lambda rank: loader(*ODD, sampler=range(rank, 121, 2), batch_size=20), OWN_SAMPLER),
    "uneven": (plain, ODD, lambda rank: loader(*part(ODD, slice(100, 121) if rank else slice(100))), OWN_SAMPLER),
    "same_rows": (plain, ODD, lambda rank: DataLoader(Stream(ODD), 32), {}),
    "empty_stream": (plain, ODD, lambda rank: DataLoader(Stream(part(ODD, slice(121 * rank))), 32), {}),
    "empty_loader": (plain, ODD, lambda rank: loader(*part(ODD, slice(121 * rank))), OWN_SAMPLER),
}


def conformal(metrics):
    return {name: float(value) for name, value in metrics.items() if name.startswith("conformal/")}


def weighted(rank):
    return WeightedRandomSampler(ODD[1] + 1.0, 100, generator=torch.Generator().manual_seed(rank))


def sharded(rows):
    return loader(*rows, batch_size=20, sampler=DistributedSampler(TensorDataset(*rows)))


def by_calibrator(predictor, batches, **options):
    calibrator = tacp.Calibrator(predictor, distributed_loader=batches, ignore_index=-100, **options)
    for batch in batches:
        calibrator.update(*batch)
    calibrator.finish()
    return calibrator.finish().state_dict()  # finishing twice counts no row twice


SHARDED = ("seventeen", "tuned", "pooled", "floored", "tokens")
OWN_SHARES = ("strided", "uneven", "same_rows", "empty_loader")


def work(rank, folder, port):
    os.environ.update(LOOPBACK, MASTER_PORT=str(port), WORLD_SIZE="2", LOCAL_RANK=str(rank))
    torch.set_num_threads(1)
    overheads.collect_garbage_rarely()
    overheads.cache_repeated_work()
    faulthandler.dump_traceback_later(600, exit=True)  # a hang ends with its place
    ddp, results = {"strategy": "ddp", "devices": 2}, {}
    for name, (predictor, _, batches, options) in CASES.items():
        callback, model = tacp.ConformalCallback(predictor()), Echo()
        model.allow_zero_length_dataloader_with_multiple_devices = True
        run = trainer(callback, max_epochs=1, **ddp, **options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run.fit(model, loader(*outputs(8)), batches(rank))
        metrics = conformal(run.callback_metrics)
        run.validate(model, batches(rank), verbose=False)
        torch.testing.assert_close(conformal(run.callback_metrics), metrics, rtol=0, atol=0, equal_nan=True)
        run.test(model, batches(rank), verbose=False)
        callback.predictor.save(folder / f"{name}{rank}")
        results[name] = metrics | conformal(run.callback_metrics), [str(item.message) for item in caught]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        flat = lac(get_logits=lambda _, b, out: b[0].flatten(0, 1), get_labels=lambda _, b, out: b[1].flatten())
        validate(flat, Echo(), loader(*tokens(), batch_size=4), **ddp)
    results["flattened"] = [str(item.message) for item in caught]

    for name, sampler in {"repeats": REPEATS, "weighted": weighted(rank)}.items():
        callback = lac()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            validate(callback, Echo(), loader(*ODD, sampler=sampler), **ddp)
        results[name] = callback.predictor.thresholds[0].item(), [str(item.message) for item in caught]

    ignoring = lac()
    validate(ignoring, Ignoring(), loader(*ODD, batch_size=30), **ddp)
    ignoring.predictor.save(folder / f"ignoring{rank}")

    for name, kind in {"automatic": Net, "manual": Manual}.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            trainer(lac(), **ddp).fit(kind(), loader(), loader())
        results[name] = [str(item.message) for item in caught]

    saver = ModelCheckpoint(folder, "best", monitor="conformal/avg_size", mode="max", save_weights_only=True)
    callback, model = lac(predict_sets=True), Net()
    run = trainer(saver, callback, tacp.ConformalCallback(tuned(), name="tuned"), **ddp)
    run.fit(model, loader(), loader(*data(121)))
    assert_calibrated_for(callback.predictor, model, data(121))
    assert "conformal/test_coverage" in run.test(model, loader(), verbose=False)[0]
    assert "conformal/test_coverage" in run.test(model, loader(), ckpt_path="best", verbose=False)[0]
    results["sets"] = torch.cat(run.predict(model, loader(*data(seed=1))))

    for name in SHARDED + OWN_SHARES:
        predictor, rows, batches, _ = CASES[name]
        results[f"calibrator {name}"] = by_calibrator(predictor(), sharded(rows) if name in SHARDED else batches(rank))
    results["generators"] = by_calibrator(tuned(), sharded(ODD), generator=torch.Generator().manual_seed(rank))
    calibrator = tacp.Calibrator(plain(), distributed_loader=[])
    calibrator.update(*outputs(seed=rank), weights=torch.ones(120) if rank else None)
    with pytest.raises(ValueError, match="Only some batches have `weights`"):
        calibrator.finish()
    limit = mock.patch.multiple("tacp_torch.ops.memory", _LEAST_OUTPUT_LIMIT=2000, budget=lambda *_: 200)
    with limit, pytest.raises(MemoryError, match="kept to fit the scaling"):  # each share alone is within the limit
        by_calibrator(floored(), sharded(UNKNOWN))
    torch.save(results, folder / f"results{rank}")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torch.multiprocessing.start_processes(work, (folder, port), nprocs=2, start_method=start_method())
    return folder


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("name", CASES)
def test_every_rank_has_the_result_of_a_single_process(name, folder):
    predictor, rows, _, _ = CASES[name]
    callback = tacp.ConformalCallback(predictor())
    run = trainer(callback)
    expected = run.validate(Echo(), loader(*rows), verbose=False)[0] | run.test(Echo(), loader(*rows), verbose=False)[0]
    for rank in range(2):
        found, (metrics, messages) = tacp.load(folder / f"{name}{rank}"), torch.load(folder / f"results{rank}")[name]
        assert torch.equal(found.thresholds, callback.predictor.thresholds)
        assert len(found.calibration.labels) == (rows[1] != -100).sum()
        assert not any(
            "sync_dist" in message or "count twice" in message or "The sampler" in message for message in messages
        )
        assert sum("same examples" in message for message in messages) == (name == "same_rows" and rank == 0)
        if name == "uneven":  # its rows come in another order, and so another half is held out
            metrics, expected = ({k: v for k, v in both.items() if "test_" in k} for both in (metrics, expected))
        else:
            assert_same_calibration(found, callback.predictor)
            torch.testing.assert_close(found.calibration.row_summary, callback.predictor.calibration.row_summary)
        assert metrics == pytest.approx(expected, nan_ok=True)


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("name", SHARDED + OWN_SHARES)
def test_a_calibrator_gives_every_rank_the_thresholds_of_a_single_process(name, folder):
    predictor, rows, _, _ = CASES[name]
    expected = predictor().calibrate(*rows, ignore_index=-100)
    if name == "tokens":  # their draws go by example and token
        expected = tacp.load(folder / "tokens0")
    for rank in range(2):
        found = predictor()
        found.load_state_dict(torch.load(folder / f"results{rank}")[f"calibrator {name}"])
        assert torch.equal(found.thresholds, expected.thresholds)
        assert len(found.calibration.labels) == (rows[1] != -100).sum()


def test_ranks_with_different_generators_agree(folder):
    torch.testing.assert_close(*(torch.load(folder / f"results{rank}")["generators"] for rank in range(2)))


def test_the_repeated_row_does_not_make_a_threshold_finite(folder):
    assert tacp.load(folder / "seventeen0").thresholds[:2].isfinite().tolist() == [False, True]


def test_rows_that_the_loss_leaves_out_are_left_out_on_every_rank(folder):
    logits, labels = part(ODD, (ODD[1] != 1) & (ODD[1] != 2))
    for rank in range(2):
        predictor = tacp.load(folder / f"ignoring{rank}")
        assert torch.equal(predictor.calibration.labels, labels)
        assert predictor.thresholds[0].item() == pytest.approx(lac_threshold(logits, labels), abs=1e-6)


@pytest.mark.parametrize(("name", "words"), [("repeats", "a list of indices"), ("weighted", "WeightedRandomSampler")])
def test_what_a_wrapped_sampler_repeats_on_any_rank_counts_once(folder, name, words):
    drawn = REPEATS if name == "repeats" else [*list(weighted(0))[0::2], *list(weighted(1))[1::2]]
    for rank in range(2):
        threshold, messages = torch.load(folder / f"results{rank}")[name]
        assert threshold == pytest.approx(lac_threshold(*part(ODD, sorted(set(drawn)))), abs=1e-6)
        counted = f"in {len(drawn) + len(drawn) % 2 - len(set(drawn))} draws"
        assert sum(words in message and counted in message for message in messages) == (rank == 0)


def test_repeats_that_cannot_be_found_are_reported(folder):
    assert sum("count twice" in message for message in torch.load(folder / "results0")["flattened"]) == 1


def test_ranks_with_different_weights_are_reported(folder):
    results = torch.load(folder / "results0")
    assert [sum("different weights" in text for text in results[name]) for name in ("automatic", "manual")] == [0, 1]


def test_the_best_checkpoint_and_its_predictions(folder):
    predictor, model = tacp.load(folder / "best.ckpt", name="conformal"), Net.load_from_checkpoint(folder / "best.ckpt")
    assert_calibrated_for(predictor, model, data(121))
    for rank in range(2):
        assert torch.equal(torch.load(folder / f"results{rank}")["sets"], predictor(model(data(seed=1)[0][rank::2])))


def test_ddp_spawn_calibrates_the_parents_predictor(tmp_path):
    predictor, model, rows = plain(), Net(), data(9001)  # more than a pipe holds
    strategy = DDPStrategy(start_method=start_method())
    run = trainer(tacp.ConformalCallback(predictor), strategy=strategy, devices=2, max_epochs=1)
    with mock.patch.dict(os.environ, LOOPBACK):
        run.fit(model, loader(), loader(*rows, batch_size=3000))
    assert_calibrated_for(predictor, model, rows)
    run.save_checkpoint(tmp_path / "parent.ckpt")
    assert_same_calibration(tacp.load(tmp_path / "parent.ckpt"), predictor)
