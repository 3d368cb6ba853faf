"""The subsets of rows whose coverage an audit reports, and what each was promised."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tacp_torch.metrics.bands import NamedBands
from tacp_torch.monitoring.promises import testable_promises
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.quantiles.promise import Promise


class Subset(NamedTuple):
    """The rows of some groups whose label is one of some classes."""

    name: str
    classes: np.ndarray  # indices, of which K stands for all unknown classes
    promise: Promise | None
    groups: slice = slice(None)

    def of(self, counts: np.ndarray) -> np.ndarray:
        """Its part of `counts` `[R, K + 1]`."""
        return counts[self.groups, self.classes]


def kinds_of_subset(
    predictor: ConformalPredictor,
    bands: NamedBands | None,
    class_names: Sequence[str],
    group_names: Sequence[str],
    has_unknown: bool,
) -> Iterator[list[Subset]]:
    """All rows, then each group of rows, each band, each band within each group, and each class."""
    promises = {promise.whose: promise for promise in testable_promises(predictor)}
    of_class = promises.get("each class")
    of_band = promises.get("each band", of_class)  # what holds for each part holds for their union
    of_known = promises.get("known classes", of_band)
    known, everything = np.arange(len(class_names)), np.arange(len(class_names) + 1)

    def in_groups(subsets: list[Subset]) -> list[Subset]:
        return [
            subset._replace(name=f"{subset.name}, group {name}", groups=slice(place, place + 1))
            for place, name in enumerate(group_names)
            for subset in subsets
        ]

    wholes = [Subset("All rows", everything, promises.get("all rows"))]
    if "mean of classes" in promises:
        name = "Mean of classes" if predictor.quantile.target is None else "Target mix"
        wholes.append(Subset(name, known, promises["mean of classes"]))
    elif "all rows" not in promises and has_unknown:
        wholes.append(Subset("Known classes", known, of_known))
    elif "all rows" not in promises:
        wholes = [Subset("All rows", known, of_known)]
    yield wholes
    yield in_groups(wholes[-1:])

    if bands is not None:
        subsets = [Subset(name, known[members.numpy()], of_band) for name, members in bands.members().items()]
        yield subsets
        yield in_groups(subsets) if "each band" in promises else []
    if of_class is not None:
        subsets = [Subset(f"Class {name}", known[k, None], of_class) for k, name in enumerate(class_names)]
        yield in_groups(subsets) or subsets
