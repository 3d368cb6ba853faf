"""Validation and test loaders whose samplers repeat examples or change their mix."""

import random
import warnings

import pytest
import torch
from lightning_kit import Echo, K, lac, lac_threshold, loader, outputs, trainer
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from tacp_torch.data import simulated_outputs

N = 300
Z, Y = outputs(N)
ROWS = TensorDataset(Z, Y, torch.arange(N))
WEIGHTS = 1 / Y.bincount()[Y]


class Noting(Echo):
    """Notes the examples of its last epoch."""

    def on_validation_epoch_start(self):
        self.examples = []

    def validation_step(self, batch, batch_idx):
        self.examples += batch[2].tolist()
        return {"logits": batch[0], "labels": batch[1]}

    on_test_epoch_start, test_step = on_validation_epoch_start, validation_step


class Balanced:
    """As many of each class, by a generator that torch knows nothing of."""

    def __init__(self, pick, each):
        self.pick, self.each = pick, each

    def __iter__(self):
        for label in range(K):
            yield from self.pick((label == Y).nonzero()[:, 0].tolist(), k=self.each)

    def __len__(self):
        return K * self.each


class Episodes:
    """Batches without end, in one list that is filled again."""

    def __iter__(self):
        batch, source = [], random.Random(0)
        while True:
            batch[:] = source.sample(range(N), 50)
            yield batch


class Buckets:
    def __iter__(self):
        return iter([part.tolist() for part in Z[:, 0].argsort().split(70)])

    def __len__(self):
        return 5


def run(method, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = method(*args, **options)
    return result, [str(item.message) for item in caught if getattr(item.message, "kind", "") == "sampler"]


def assert_calibrated_once_on(callback, model):
    distinct = sorted(set(model.examples))
    assert len(callback.predictor.calibration.labels) == len(distinct)
    assert callback.predictor.thresholds[0].item() == pytest.approx(lac_threshold(Z[distinct], Y[distinct]), abs=1e-6)


CHANGING = [
    ("WeightedRandomSampler", {"sampler": WeightedRandomSampler(WEIGHTS, 1000)}),
    ("WeightedRandomSampler", {"sampler": WeightedRandomSampler(WEIGHTS, 100, replacement=False)}),
    ("WeightedRandomSampler", {"batch_sampler": BatchSampler(WeightedRandomSampler(WEIGHTS, N), 64, True)}),
    ("RandomSampler", {"sampler": RandomSampler(ROWS, replacement=True)}),
    ("RandomSampler", {"sampler": RandomSampler(ROWS, num_samples=700)}),
    ("RandomSampler", {"sampler": RandomSampler(ROWS, num_samples=100)}),
    ("RandomSampler", {"sampler": BatchSampler(RandomSampler(ROWS, True), 64, False), "batch_size": None}),
    ("Balanced", {"sampler": Balanced(random.Random(0).choices, 60)}),
    ("Balanced", {"sampler": Balanced(random.Random(0).sample, 8)}),
    ("Episodes", {"batch_sampler": Episodes()}),
]
ORDINARY = {
    "none": {},
    "shuffled": {"shuffle": True},
    "whole batches": {"drop_last": True},
    "sequential": {"sampler": SequentialSampler(ROWS)},
    "a split": {"sampler": SubsetRandomSampler(range(100, 200))},
    "a range": {"sampler": range(100)},
    "a weighted order": {"sampler": WeightedRandomSampler(WEIGHTS, N, replacement=False)},
    "buckets": {"batch_sampler": Buckets()},
}


def batches_with(options):
    return DataLoader(ROWS, **options if "batch_sampler" in options else {"batch_size": 64} | options)


@pytest.mark.parametrize(("name", "options"), CHANGING)
def test_repeats_count_once_and_the_sampler_is_named(name, options):
    callback, model, batches = lac(), Noting(), batches_with(options)
    before = batches.sampler, batches.batch_sampler
    limit = {"limit_val_batches": 4} if name == "Episodes" else {}
    _, (message,) = run(trainer(callback, **limit).validate, model, batches, verbose=False)
    assert f"The sampler {name} of the validation loader" in message
    assert_calibrated_once_on(callback, model)
    assert (batches.sampler, batches.batch_sampler) == before


@pytest.mark.parametrize("options", ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_sampler_gets_no_warning(options):
    callback, model = lac(), Noting()
    logged, messages = run(trainer(callback).validate, model, batches_with(options), verbose=False)
    assert messages == []
    assert_calibrated_once_on(callback, model)
    accuracy = (Z.argmax(1) == Y)[model.examples].float().mean()
    assert logged[0]["conformal/accuracy"] == pytest.approx(float(accuracy))


def test_persistent_workers_and_two_callbacks_follow_each_epochs_draws():
    batches = DataLoader(ROWS, 64, sampler=RandomSampler(ROWS, True), num_workers=1, persistent_workers=True)
    first, second, model = lac(), lac(name="second"), Noting()
    run(trainer(first, second, max_epochs=2).fit, model, loader(*outputs(8)), batches)
    assert_calibrated_once_on(first, model)
    assert_calibrated_once_on(second, model)
    assert [index for batch in batches for index in batch[2].tolist()] != model.examples


def test_a_test_loaders_repeats_count_once():
    callback = lac()
    callback.predictor.calibrate(*outputs(seed=1))
    plain = trainer(callback).test(Noting(), batches_with({}), verbose=False)
    repeated = batches_with({"sampler": [*range(N), *[7] * 200]})
    logged, (message,) = run(trainer(callback).test, Noting(), repeated, verbose=False)
    assert logged[0] == pytest.approx(plain[0])
    assert "of the test loader repeats examples in 200 draws" in message


def test_each_examples_tokens_count_once():
    logits, labels = Z.view(50, 6, K), Y.view(50, 6)
    callback = lac()
    run(trainer(callback).validate, Echo(), loader(logits, labels, sampler=[0, 0, *range(50), 9]), verbose=False)
    assert torch.equal(callback.predictor.calibration.labels, labels.T.flatten())


@pytest.mark.parametrize("replacement", [True, False])
def test_the_metrics_under_a_weighted_sampler_are_those_of_requests(replacement):
    data = simulated_outputs(rows=40_000, num_classes=10, mu=30, signal=1.5)
    logits, labels, callback = data.logits, data.labels, lac()
    generator = torch.Generator().manual_seed(0)
    sampler = WeightedRandomSampler(1 / data.class_counts[labels], 12_000, replacement, generator)
    batches = DataLoader(TensorDataset(logits, labels), None, sampler=BatchSampler(sampler, 4000, False))
    (logged,), _ = run(trainer(callback).validate, Echo(), batches, verbose=False)
    sets = callback.predictor(logits)
    served = sets[range(40_000), labels].float().mean().item()
    assert served > 0.94  # the favoured rows are the hard ones
    assert logged["conformal/coverage"] == pytest.approx(served, abs=0.012)
    assert logged["conformal/avg_size"] == pytest.approx(sets.sum().item() / 40_000, rel=0.03)
    assert logged["conformal/accuracy"] == pytest.approx((logits.argmax(1) == labels).float().mean().item(), abs=0.025)
