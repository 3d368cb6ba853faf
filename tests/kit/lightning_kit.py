"""Small modules, simulated data and an independent threshold for the tests of the callback."""

import math
import warnings
from fractions import Fraction

import lightning.pytorch as pl
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import tacp_torch as tacp
from tacp_torch.ops.draws import Stream, keys, subsample

K, FEATURES = 5, 6
COUNTS = [50, 25, 12, 8, 5]
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def data(n=120, seed=0):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.multinomial(torch.tensor(COUNTS).float(), n, replacement=True, generator=generator)
    return torch.randn(n, FEATURES, generator=generator) + 1.5 * functional.one_hot(labels, FEATURES), labels


def loader(*tensors, batch_size=32, **options):
    return DataLoader(TensorDataset(*(tensors or data())), batch_size=batch_size, **options)


class Steps:
    """An ordinary classifier, which knows nothing of the callback."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self.net = nn.Sequential(nn.Linear(FEATURES, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, K))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        return functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return functional.cross_entropy(self(batch[0]), batch[1])

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        self(batch[0])

    def predict_step(self, batch, batch_idx):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


class Net(Steps, pl.LightningModule):
    pass


def module_with(step, forward=None):
    class Custom(Net):
        def validation_step(self, batch, batch_idx):
            return step(self, batch)

    if forward is not None:
        Custom.forward = forward
    return Custom()


def dicts(**columns):
    return DataLoader([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], 32)


class Echo(pl.LightningModule):
    """Its inputs are its logits, so they are the same bit for bit however they are batched."""

    def __init__(self):
        super().__init__()
        self.unused = nn.Parameter(torch.zeros(1))

    def training_step(self, batch, batch_idx):
        return self.unused.sum()

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return batch[0]

    test_step = predict_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def outputs(n=120, seed=0):
    features, labels = data(n, seed)
    return features[:, :K].contiguous(), labels


def trainer(*callbacks, device="cpu", package=pl, **options):
    saves = any(isinstance(callback, package.callbacks.ModelCheckpoint) for callback in callbacks)
    usual = {"accelerator": str(device), "devices": 1, "max_epochs": 2, "enable_checkpointing": saves}
    return package.Trainer(callbacks=list(callbacks), **QUIET | usual | options)


def lac(**options):
    return tacp.ConformalCallback(tacp.ConformalPredictor(tacp.LAC()), **options)


def tuned(**options):
    """A predictor that depends on the rows' numbers, through both its draws and its tuning half."""
    return tacp.ConformalPredictor(tacp.APS(), tacp.TACP(COUNTS), **options)


def validate(callback, model, loaders, device="cpu", **options):
    return trainer(callback, device=device, **options).validate(model, loaders, verbose=False)[0]


def kinds_of_warning(run, *args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(*args)
    return [item.message.kind for item in caught if item.category is tacp.ConformalWarning]


def calibrating_half(labels):
    n = len(labels)
    seed = keys(torch.arange(n), labels.clamp(min=0), Stream.EVALUATION).sum()
    return subsample(torch.ones(1, n, dtype=torch.bool), torch.tensor([(n + 1) // 2]), seed, Stream.EVALUATION)[0]


def lac_threshold(logits, labels):
    """The textbook threshold at alpha = 0.1, in float64."""
    scores = sorted((1 - logits.double().softmax(-1)[range(len(labels)), labels]).tolist())
    place = math.ceil((len(scores) + 1) * Fraction(9, 10))
    return scores[place - 1] if place <= len(scores) else math.inf


def assert_calibrated_for(predictor, model, rows=None):
    features, labels = rows or data()
    with torch.no_grad():
        expected = lac_threshold(model.eval()(features), labels)
    assert abs(predictor.thresholds[0].item() - expected) < 1e-6


def assert_same_calibration(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0, check_device=False)
