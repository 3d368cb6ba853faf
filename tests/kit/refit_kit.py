"""Simulated features with a long tail, and `refit_head` as its docstring states it, in float64 NumPy and SciPy."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from torch import nn

import tacp_torch as tacp


class Problem(NamedTuple):
    """Gaussian classes in families of four. The layer knows the rare ones badly, and the names tell the family."""

    layer: nn.Linear
    means: torch.Tensor
    counts: torch.Tensor
    names: list[str]

    def rows(self, count, seed):
        generator = torch.Generator().manual_seed(seed)
        return self.around(torch.multinomial(self.counts.float(), count, True, generator=generator), generator)

    def around(self, labels, generator):
        return self.means[labels] + torch.randn(len(labels), self.means.shape[1], generator=generator), labels

    @property
    def train(self):
        return self.around(
            torch.arange(len(self.counts)).repeat_interleave(self.counts), torch.Generator().manual_seed(99)
        )


def problem(classes=24, width=16, seed=0):
    generator = torch.Generator().manual_seed(seed)
    counts, family = (
        (300 / torch.arange(1, classes + 1) ** 1.3).ceil().long(),
        torch.arange(classes) % max(classes // 4, 2),
    )
    means = 0.7 * torch.randn(classes, width, generator=generator)[family]
    means += 0.4 * torch.randn(classes, width, generator=generator) + 0.5
    layer = nn.Linear(width, classes).requires_grad_(False)
    layer.weight.copy_(means + 1.5 * torch.randn(classes, width, generator=generator) / counts[:, None] ** 0.3)
    layer.bias.copy_(counts.log() - (layer.weight * means).sum(1) / 2)
    return Problem(
        layer, means, counts, [f"{'abcdefghijklmnop'[f % 16]}idae {y}" for y, f in enumerate(family.tolist())]
    )


def batched(rows, size=128):
    return list(zip(*(tensor.split(size) for tensor in rows), strict=True))


def refit(model, train, held_out, **arguments):
    """On whole tensors, in silence."""
    return tacp.refit_head(model, batched(train), batched(held_out), **{"report": None} | arguments)


def assert_same_layer(found, expected, tolerance=2e-3):
    for name, weights in expected.state_dict().items():
        torch.testing.assert_close(found.state_dict()[name], weights, atol=tolerance, rtol=0, check_dtype=False)


def unit(rows):
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def predicted_means(descriptions, means, counts):
    seen, units = counts > 0, unit(descriptions - descriptions.mean(0))
    gram = units @ units.T
    return gram[:, seen] @ np.linalg.solve(gram[seen][:, seen] + np.diag(1 + 3 / counts[seen]), means[seen])


def reference(layer, train, held_out, descriptions=None):
    """A function from features to log-probabilities."""
    weight, bias, x = (np.asarray(tensor, float) for tensor in (layer.weight, layer.bias, train[0]))
    y, held_x, held_y = train[1].numpy(), np.asarray(held_out[0], float), held_out[1].numpy()
    counts, centre = np.bincount(y, minlength=len(bias)), x.mean(0)
    means = np.array([x[y == k].mean(0) - centre if counts[k] else 0 * centre for k in range(len(bias))])
    directions = [means]
    if descriptions is not None:
        predicted = predicted_means(np.asarray(descriptions, float), means, counts)
        directions = [np.where(counts[:, None] > 0, means, predicted), predicted]
    r = np.log(np.maximum(counts, counts[counts > 0].min()))
    r = (r - r.mean()) / r.std()

    def outputs(x):
        layers = [x @ weight.T + bias] + [(x - centre) @ unit(direction).T for direction in directions]
        return [layer - layer.mean(1, keepdims=True) for layer in layers]

    deviations = [output.std() for output in outputs(held_x)]

    def terms(x):
        scaled = [output / deviation for output, deviation in zip(outputs(x), deviations, strict=True)]
        return np.stack([*scaled, *(r * output for output in scaled), r + 0 * scaled[0]], -1)

    held_terms = terms(held_x)

    def loss(w):
        return -special.log_softmax(held_terms @ w, 1)[np.arange(len(held_y)), held_y].sum()

    own = np.eye(held_terms.shape[-1])[0]
    start = own * optimize.minimize_scalar(lambda a: loss(a * own)).x
    w = optimize.minimize(lambda w: loss(w) + ((w - start) ** 2).sum() / 2, start, method="BFGS").x
    return lambda x: special.log_softmax(terms(np.asarray(x, float)) @ w, 1)
