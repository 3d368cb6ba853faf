"""The search for the highest coverage floor whose sets fit a size budget."""

import math
from bisect import bisect_right
from functools import partial

from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.methods import Candidate, Catalogue

_STEPS = 20  # floors are multiples of 1/20, or else 1 − α itself
_METHODS = (("pas-floor", "pas"), ("coverage-floor", "lac"))  # PAS is the evener, but LAC starts from smaller sets


def floors_to_show(bench: Bench, catalogue: Catalogue, limit: float, full_size: float) -> list[Candidate]:
    """The highest floor whose sets hold at most `limit` labels on average, if there is one.

    The floor of 1 − α follows if it is cheaper than `full_size`, which is what other methods take to guarantee that.
    """
    if catalogue.target is not None or catalogue.refuses(*_METHODS[0], {}):
        return []
    goal = round(1 - catalogue.alpha, 10)
    floors = [step / _STEPS for step in range(1, math.ceil(goal * _STEPS - 1e-6))] + [goal]
    fitting, full, reached = [], [], 0
    for method, score in _METHODS:
        size_at = partial(_mean_size, bench, catalogue, method, score)
        # Sets grow with the floor. The second score has to beat the first.
        fit = bisect_right(floors, limit, lo=reached, key=size_at)
        if fit > reached:
            fitting, reached = [catalogue.build(method, score, floor=floors[fit - 1])], fit
        if reached == len(floors):
            return fitting
        if (size := size_at(goal)) < full_size:
            full, full_size = [catalogue.build(method, score, floor=goal)], size
    return fitting + full


def _mean_size(bench: Bench, catalogue: Catalogue, method: str, score: str, floor: float) -> float:
    return bench.mean_size(catalogue.build(method, score, floor=floor), bench.head(catalogue.eta))
