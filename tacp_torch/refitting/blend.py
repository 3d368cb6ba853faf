"""The blend of several linear layers, Σ (a_j + b_j·r)·layer_j + d·r, and its folding into one."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tacp_torch.ops.memory import chunks
from tacp_torch.refitting.descriptions import predicted_means
from tacp_torch.refitting.held_out import HeldOut
from tacp_torch.refitting.means import ClassMeans
from tacp_torch.scaling.newton import Chunk, Targets, combined, fit_weights

_RIDGE = 0.5
_TEMPERATURE_RIDGE = 0.005  # which keeps it above 0 if every row is right


class Layer(NamedTuple):
    weight: Tensor  # [K, D], or [1, D] for one output that all classes share
    bias: Tensor  # [K] or [1]

    def __call__(self, features: Tensor) -> Tensor:
        return torch.addmm(self.bias, features, self.weight.T)


def layers_to_blend(own: nn.Linear, means: ClassMeans, descriptions: Tensor | None, held_out: HeldOut) -> list[Layer]:
    """The model's own, that of the mean features, that of any descriptions, and last a constant.

    Each is centred over the classes. To save memory, they are written over `means.means`.
    """
    like = means.centre
    directions = [means.means]
    if descriptions is not None:
        predicted = predicted_means(descriptions, means.means, means.counts.minimum(means.seen))
        means.means.addcmul_(predicted, (means.seen == 0).to(like.dtype)[:, None])
        directions.append(predicted)
    constant = _constant(means.centre, held_out.features, has_bias=own.bias is not None)

    bias = like.new_zeros(own.out_features) if own.bias is None else own.bias.to(like.dtype, copy=True)
    layers = [Layer(own.weight.to(like.dtype, copy=True), bias)]
    for direction in directions:
        lengths = direction.norm(dim=1, keepdim=True)
        weight = direction.div_(lengths.where(lengths > 0, 1))
        at_centre = weight @ means.centre
        layers.append(Layer(weight.addr_(at_centre, constant.weight[0], alpha=-1), -at_centre * constant.bias))
    for layer in layers:
        layer.weight.sub_(layer.weight.mean(0))
        layer.bias.sub_(layer.bias.mean())
    return [*layers, constant]


def _constant(centre: Tensor, features: Tensor, has_bias: bool) -> Layer:
    """A layer that gives 1. Without a bias, it is the u for which u·x comes nearest to that."""
    if has_bias:
        return Layer(torch.zeros_like(centre)[None], centre.new_ones(1))
    variances = (features - centre).square().mean(0)
    weights = centre / (variances + 0.01 * variances.mean()).clamp(min=torch.finfo(centre.dtype).tiny)
    outputs = features @ weights
    return Layer((weights * (outputs.mean() / outputs.square().mean())).nan_to_num()[None], centre.new_zeros(1))


class Blend:
    """The layers' outputs on the held-out rows, and the fits to some or all of those.

    Attributes:
        slopes: `[J, F, K]`: how much each of the F weights adds to the factor on each layer's output for each class.
            The first weight is that of the model's own logits.
    """

    def __init__(self, layers: list[Layer], counts: Tensor, held_out: HeldOut) -> None:
        self.layers, self.labels = layers, held_out.labels
        self.outputs = [layer(held_out.features) for layer in layers]
        self.parts = chunks(len(self.labels), 8 * self.outputs[0][0].nbytes, self.outputs[0])

        r = counts.clamp(min=counts[counts > 0].min()).log()
        r = (r - r.mean()) / r.std(correction=0).clamp(min=1e-2)  # equal counts give 0
        self.slopes = r.new_zeros(len(layers), 2 * len(layers) - 1, len(r))
        for place, output in enumerate(self.outputs[:-1]):
            deviation = output.std()
            deviation = deviation.where(deviation > 0, 1)
            self.slopes[place, 2 * place], self.slopes[place, 2 * place + 1] = 1 / deviation, r / deviation
        self.slopes[-1, -1] = r

    def fit(self, used: Tensor, start: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """The weights `[F]` for the rows that are `used` `[n]`: with only a temperature, and of the whole blend.

        The blend is drawn towards the first, so that the scale of the model's logits does not matter.
        """

        def rows(num_layers: int) -> Iterator[Chunk]:
            for part in self.parts:
                targets = Targets(self.labels[part, None], used[part, None].to(self.slopes.dtype))
                yield Chunk([output[part] for output in self.outputs[:num_layers]], targets)

        tempered = self.slopes.new_zeros(self.slopes.shape[1])
        start_tempered, start_blend = (None, None) if start is None else (start[0][:1], start[1])
        tempered[:1] = fit_weights(
            lambda: rows(1), self.slopes[:1, :1], tempered[:1], _TEMPERATURE_RIDGE, start_tempered
        )
        return tempered, fit_weights(lambda: rows(len(self.layers)), self.slopes, tempered, _RIDGE, start_blend)

    def logits(self, weights: Tensor, rows: Tensor) -> Tensor:
        return combined([output[rows] for output in self.outputs], weights @ self.slopes)

    def folded(self, weights: Tensor) -> Layer:
        """The one layer that gives the blend's logits."""
        weight, bias = torch.zeros_like(self.layers[0].weight), torch.zeros_like(self.layers[0].bias)
        for layer, factors in zip(self.layers, weights @ self.slopes, strict=True):
            weight.addcmul_(factors[:, None], layer.weight)
            bias.addcmul_(factors, layer.bias)
        return Layer(weight, bias)
