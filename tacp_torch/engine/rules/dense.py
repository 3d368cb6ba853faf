"""The plain kernel, which puts every label to the definition. The others stand in for it where they are quicker."""

from torch import Tensor

from tacp_torch.engine.rules.definition import Definition
from tacp_torch.engine.rules.rule import Batch, Rule
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored


class Kernel(Rule):
    """A way to apply a `definition` to whole rows."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition

    def sets(self, batch: Batch) -> Tensor:
        rows = Rows(batch.values.contiguous(), batch.u, batch.are_probs)
        return self.left_out(self.definition.scored(rows)).logical_not_()

    def left_out(self, scored: Scored) -> Tensor:
        """Bool `[T, n, K]`: the labels that the definition excludes. A single trial may lack its dimension."""
        return self.definition.excludes(*self.definition.all_labels(scored))

    def with_definition(self, definition: Definition) -> "Kernel":
        """A kernel for other trials or rows of the same calibration."""
        return Dense(definition)

    def of_trials(self, trials: Tensor | slice) -> "Kernel":
        return self.with_definition(self.definition.of_trials(trials))

    def at_groups(self, places: Tensor) -> "Kernel":
        return self.with_definition(self.definition.at_groups(places))

    def kernel_for(self, weights: Tensor | None, groups: Tensor | None) -> "Kernel":
        """What decides rows with these `weights` and `groups` `[n]`. Only wrappers tell rows apart by them."""
        return self


class Dense(Kernel):
    """It works for every method."""
