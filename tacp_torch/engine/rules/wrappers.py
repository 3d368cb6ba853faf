"""Options that wrap a rule, so that a call without them meets no branch for them."""

from torch import Tensor

from tacp_torch.engine.rules.definition import define
from tacp_torch.engine.rules.dense import Kernel
from tacp_torch.engine.rules.kept_scores import OrderedScores
from tacp_torch.engine.rules.rule import Batch, Rule
from tacp_torch.ops.rows import likeliest, with_broken_full
from tacp_torch.ops.sorting import first_place
from tacp_torch.quantiles.true_scores import Thresholds
from tacp_torch.scaling import rescaled


class Weighted(Rule):
    """Each row gets thresholds of its own, from its weight and the calibration's `ordered` scores.

    Args:
        kernel: For a row of the mean weight.
        places: `[n]`, those of the rows' groups, if they have any.
    """

    def __init__(self, kernel: Kernel, ordered: OrderedScores, places: Tensor | None = None) -> None:
        self.kernel, self.ordered, self.places = kernel, ordered, places

    def sets(self, batch: Batch) -> Tensor:
        return self.kernel_for(batch.weights, None).sets(batch)

    def kernel_for(self, weights: Tensor | None, groups: Tensor | None) -> Kernel:
        if weights is None:
            return self.kernel
        method, settings = self.kernel.definition.method, self.kernel.definition.settings
        thresholds = Thresholds(self.ordered.quantiles(method.alpha, weights, self.places))
        return self.kernel.with_definition(define(method, settings, thresholds))

    def of_trials(self, trials: Tensor | slice) -> "Weighted":
        return Weighted(self.kernel.of_trials(trials), self.ordered.select(trials), self.places)

    def at_groups(self, places: Tensor) -> "Weighted":
        return Weighted(self.kernel.at_groups(places), self.ordered, places)


class ByGroup(Rule):
    """Each row gets what its group was calibrated to. A group that is not among the rising `ids` gets the full set."""

    def __init__(self, inner: Kernel | Weighted, ids: Tensor) -> None:
        self.inner, self.ids = inner, ids

    def sets(self, batch: Batch) -> Tensor:
        places, unseen = locate(self.ids, batch.groups)
        return self.inner.at_groups(places).sets(batch) | unseen

    def kernel_for(self, weights: Tensor | None, groups: Tensor | None) -> Kernel:
        """What it gives to a row of an unseen group means nothing."""
        return self.inner.at_groups(locate(self.ids, groups)[0]).kernel_for(weights, None)

    def of_trials(self, trials: Tensor | slice) -> "ByGroup":
        return ByGroup(self.inner.of_trials(trials), self.ids)


def locate(ids: Tensor, groups: Tensor | None) -> tuple[Tensor, Tensor]:
    """The places `[n]` of `groups` `[n]` among the rising `ids`, and bool `[n, 1]` for those that are not there."""
    assert groups is not None
    places = first_place(ids[None], groups[None])[0]
    return places, (ids[places] != groups)[:, None]


class NeverEmpty(Rule):
    """An empty set gets the most likely label, and any that tie with it, up to `max_size`."""

    def __init__(self, inner: Rule, max_size: int | None) -> None:
        self.inner, self.max_size = inner, max_size

    def sets(self, batch: Batch) -> Tensor:
        sets = self.inner.sets(batch)
        return sets | (likeliest(batch.values, self.max_size) & ~sets.any(-1, keepdim=True))


class Scaled(Rule):
    """The logits first go through a `ClassScaling` with these `coefficients`."""

    def __init__(self, inner: Rule, coefficients: Tensor) -> None:
        self.inner = inner
        self.floor, self.slope, self.offset = coefficients.unbind()

    def sets(self, batch: Batch) -> Tensor:
        logits = rescaled(batch.values.contiguous(), self.floor, self.slope, self.offset)
        return self.inner.sets(batch.with_values(logits, are_probs=False))


class OnLogarithms(Rule):
    """Gives probabilities to a rule that takes logits."""

    def __init__(self, inner: Rule) -> None:
        self.inner = inner

    def sets(self, batch: Batch) -> Tensor:
        return self.inner.sets(batch.with_values(batch.values.log(), are_probs=False))


class Unchecked(Rule):
    """For rows that nobody has looked at: one of which no softmax can be made gets the full set."""

    def __init__(self, inner: Rule) -> None:
        self.inner = inner

    def sets(self, batch: Batch) -> Tensor:
        return with_broken_full(self.inner.sets(batch), batch.values)
