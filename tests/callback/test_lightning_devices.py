"""What the callback asks of a device: no waits with checks off, little memory, and no default device."""

import hashlib

import pytest
import torch
from lightning_kit import (
    Echo,
    K,
    assert_same_calibration,
    data,
    lac_threshold,
    loader,
    module_with,
    outputs,
    trainer,
    validate,
)
from torch.nn.functional import cross_entropy as ce
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tacp_torch as tacp
from tacp_torch.lightning import epochs, weights
from tacp_torch.lightning.losses import locate
from tacp_torch.lightning.watching import Loss

X, Y = data(160)
PADDED = Y.where((torch.arange(160) < 40) | (torch.arange(160) % 3 > 0), -100)  # but not in the first batch
READS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Operations(TorchDispatchMode):
    """Counts the operations that read values, and notes the largest new tensor."""

    reads = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.reads += bool(READS & set(func.tags)) or isinstance(result, bool | int | float)
        if not func.is_view:
            self.largest = max(self.largest, *(getattr(leaf, "nbytes", 0) for leaf in tree_leaves(result)))
        return result


class Counting(tacp.ConformalCallback):
    reads = 0

    def on_validation_batch_end(self, trainer, module, outputs, batch, batch_idx):
        with Operations() as operations:
            super().on_validation_batch_end(trainer, module, outputs, batch, batch_idx)
        self.reads += operations.reads * (batch_idx > 0)

    on_test_batch_end = on_validation_batch_end


STEPS = {  # the step, and the rows that count
    "loss": (lambda m, b: ce(m(b[0]), b[1]), PADDED >= 0),
    "masked loss": (lambda m, b: ce(m(b[0])[b[0][:, 5] > 0], b[1][b[0][:, 5] > 0]), (PADDED >= 0) & (X[:, 5] > 0)),
    "returned": (lambda m, b: m(b[0]), PADDED >= 0),
    "child": (lambda m, b: m.net(b[0]).sum(), PADDED >= 0),
    "second pass": (lambda m, b: None, PADDED >= 0),
}


@pytest.mark.parametrize(("step", "rows"), STEPS.values(), ids=STEPS)
def test_with_checks_off_later_batches_are_read_alike_without_waiting(step, rows, device):
    model, logged, callbacks = module_with(step), [], []
    model.test_step = model.validation_step
    for checks in (True, False):
        callbacks.append(Counting(tacp.ConformalPredictor(tacp.LAC(), validate_args=checks)))
        run = trainer(callbacks[-1], device=device)
        logged.append([method(model, loader(X, PADDED), verbose=False) for method in (run.validate, run.test)])
    assert callbacks[0].reads > callbacks[1].reads == 0
    assert logged[0] == logged[1]
    expected = lac_threshold(model.eval()(X[rows]), Y[rows])
    assert callbacks[1].predictor.thresholds[0].item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("limit", [1500, 2**28])
def test_held_steps_are_copies_and_bounded(limit, monkeypatch, device):
    memory, held = torch.empty(32, K, device=device), []

    class Reusing(Echo):
        def validation_step(self, batch, batch_idx):
            held.append(len(callback._epoch._held))
            return memory.copy_(batch[0])

    def unchecked():
        return tacp.ConformalPredictor(tacp.APS(), validate_args=False)

    monkeypatch.setattr(epochs, "_HELD_BYTES", limit)
    logits, labels = outputs(320)
    validate(callback := tacp.ConformalCallback(unchecked()), Reusing(), loader(logits, labels), device)
    assert_same_calibration(callback.predictor, unchecked().calibrate(logits.to(device), labels))
    assert max(held) == (1 if limit == 1500 else 8)  # a step has 896 bytes


@pytest.mark.parametrize("shape", [(300, 7), (2, 900), (1, 30, 50), (9, 4, 3, 3), (0, 4), (4, 0), (20,), ()])
def test_checksums_are_those_of_the_rows_sums_and_made_in_pieces(shape, monkeypatch, device):
    monkeypatch.setattr(weights, "_PIECE", 64)
    weight = torch.randn(shape, generator=torch.Generator().manual_seed(0)).half()
    bits = weight.float().numpy().view("int32")
    sums = bits.sum(tuple(range(1, bits.ndim)), dtype="int64") if bits.ndim > 1 else bits
    weight = weight.to(device)
    with Operations() as operations:
        assert weights.checksums({"w": weight}) == {"w": hashlib.sha256(sums.tobytes()).hexdigest()[:16]}
    assert operations.largest <= max(4 * 64, sums.nbytes)


def test_rows_are_traced_under_another_default_device():
    loss = Loss(X[[7, 3]], Y[[7, 3]], -100, True)
    with torch.device("meta"):
        assert locate(loss, X, Y).tolist() == [7, 3]
