"""A hypothesis strategy for a method and its simulated rows.

A new part joins by a line in `scores`, `penalties` or `quantiles`, and by its formula in `reference.py`.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import torch
from hypothesis import strategies as st

import tacp_torch as tacp

WITH_P_VALUES = ("Standard", "PartitionWise", "Classwise")  # these also take weights
WITH_CONFIDENCE = (*WITH_P_VALUES, "Clustered", "TailAware")
WITH_CAP = (*WITH_P_VALUES, "CoverageFloor", "LabelWeighted")  # for which a larger score never lowers a threshold


class Part(NamedTuple):
    name: str
    arguments: dict

    def build(self):
        arguments = dict(self.arguments)
        head = arguments.pop("head", None)
        part = getattr(tacp, self.name)(**arguments)
        if head is not None:
            part.head = torch.tensor(head)
        return part

    @property
    def is_tuned(self):
        tunable = ("temperature", "gamma", "lam", "k_r")
        return any(isinstance(self.arguments.get(name, 0), list | None) for name in tunable)


class Draw:
    """Even choices from a `random.Random`. Hypothesis's own favour the first value, and so repeat a few methods."""

    def __init__(self, random):
        self.random = random

    def among(self, *values):
        return self.random.choice(values)

    def flag(self, chance=0.5):
        return self.random.random() < chance

    def rarely(self, *values):
        return self.among(*values) if self.flag(0.25) else None

    def per_class(self, counts, *values):
        """One of `values` for each class, and not the same for all."""
        found = [*values[:2], *self.random.choices(values, k=len(counts) - 2)]
        return self.random.sample(found, len(found))


def class_counts(draw):
    """Whole counts in any order, with ties and zeros. Their sum is round, so a share is a short decimal."""
    classes = draw.among(2, 3, 3, 5, 8, 8, 20, 40, 40, 257, 300)
    shares = np.arange(1.0, classes + 1) ** -draw.among(0, 0.5, 1, 2)
    total = 100 if classes < 10 else 10_000
    counts = np.floor(total * shares / shares.sum()).astype(int)
    if classes > 2 and draw.flag():
        counts[-1] = 0
    counts[0] += total - counts.sum()
    return draw.random.sample(counts.tolist(), classes)


def eta(draw, counts):
    """Often the very share of the largest classes, where its rounding decides the head."""
    edges = (np.sort(counts)[::-1].cumsum() / sum(counts)).tolist()
    value = draw.among(0.3, 0.5, 0.8) if draw.flag(0.3) else draw.among(*[edge for edge in edges[:4] if edge < 1])
    return draw.among(float, np.float32)(value)


def scores(draw, counts):
    warmed = {"temperature": draw.among(1.0, 1.0, 1.0, 0.5, 2.5, [0.5, 1.0, 2.0], None)}
    ranked = warmed | {"randomized": draw.flag()}
    gamma, weights = (
        draw.among(1.0, 0.0, 0.4, 2.0, [0.0, 0.5, 1.0], None),
        draw.rarely(draw.per_class(counts, 0.5, 1, 3)),
    )
    return [
        Part("LAC", warmed),
        Part("APS", ranked),
        Part("RAPS", ranked | {"lam": draw.among(0.01, 0.0, 0.3, [0.001, 0.1]), "k_reg": draw.among(0, 1, 5)}),
        Part("SAPS", ranked | {"lam": draw.among(0.2, 0.01, [0.02, 0.5])}),
        Part("TopK", {"randomized": draw.flag()}),
        Part("Margin", warmed),
        Part("PAS", warmed | {"class_counts": counts, "gamma": gamma, "weights": weights}),
    ]


def penalties(draw, counts):
    shared = {
        "class_counts": counts,
        "lam": draw.among(0.5, 0.07, 0.001, 0.0, [0.01, 0.3], None),
        "k_r": draw.among(0, 1, 2.5, 4, [1, 3], None),
    }
    head = draw.rarely(draw.per_class(counts, True, False))
    return [
        Part("TACP", shared | {"eta": eta(draw, counts), "randomized": draw.flag(), "head": head}),
        Part("SoftTACP", shared),
    ]


def quantiles(draw, counts):
    groups = draw.among(draw.per_class(counts, 9, 2, 5), draw.per_class(counts, True, False))
    bands = {"bands": draw.among(2, 2, 3, 6), "eta": eta(draw, counts), "k_r": draw.among(0, 0.5, 1, 3)}
    target = draw.rarely(draw.per_class(counts, 1, 2, 5))
    parts = [
        *2 * [Part("Standard", {})],
        *2 * [Part("TailAware", bands | {"class_counts": counts})],
        *2 * [Part("PartitionWise", {"groups": groups})],
        Part("Classwise", {}),
        Part("Clustered", {"num_clusters": draw.among(1, 2, 4), "cluster_fraction": draw.among(0.3, 0.5, 0.8)}),
        Part("RC3P", {"relax": draw.among(0.0, 0.3, 1.0)}),
        Part("InterpQ", {"tau": draw.among(0.0, 0.5, 0.99, 1.0)}),
        Part("LabelWeighted", {"target": target, "absent": draw.among("ignore", "count")}),
        *2 * [Part("PartialPooling", {"groups": groups, "strength": draw.among(8, 0.5, 100)})],
        Part("CoverageFloor", {"groups": groups, "coverage": draw.among(0.3, 0.5, 0.7)}),
    ]
    return parts


@dataclass
class Rows:
    values: torch.Tensor
    labels: torch.Tensor
    u: torch.Tensor
    weights: torch.Tensor | None
    groups: torch.Tensor | None

    def __getitem__(self, index):
        columns = (getattr(self, field.name) for field in fields(self))
        return Rows(*(None if column is None else column[index] for column in columns))

    @property
    def given(self):
        """The keywords that calibration and prediction take beside the logits."""
        return {name: value for name in ("u", "weights", "groups") if (value := getattr(self, name)) is not None}


@dataclass
class Case:
    """A method, and the recipe for its simulated rows. A failure prints it in a form that can be pasted into a test."""

    score: Part
    penalty: Part | None
    quantile: Part
    options: dict
    counts: list
    scaled: bool
    size: int
    dtype: torch.dtype
    sharpness: float
    ties: str | None
    masked: bool
    extras: tuple
    shortcuts: bool
    seed: int

    def predictor(self):
        options = dict(self.options)
        if self.scaled:
            logits, labels = self._simulate(np.random.default_rng(self.seed + 1))
            options["scaling"] = tacp.ClassScaling(self.counts).fit(logits.to(self.dtype), labels)
        parts = (self.score.build(), self.penalty and self.penalty.build(), self.quantile.build())
        return tacp.ConformalPredictor(*parts, **options)

    @property
    def is_tuned(self):
        return self.score.is_tuned or bool(self.penalty and self.penalty.is_tuned) or "size_budget" in self.options

    def _simulate(self, random):
        prior, classes = np.array(self.counts) + 1.0, len(self.counts)
        logits = 1.5 * random.standard_normal((self.size, classes)) + np.log(prior) / 2
        if self.ties == "rows":  # as a tree gives them
            logits = logits[random.integers(6, size=self.size)]
        labels = (logits + random.gumbel(size=logits.shape)).argmax(-1)
        logits = self.sharpness * (logits.round() if self.ties == "labels" else logits)
        if self.masked:  # now and then the true label too
            hidden = (random.random(logits.shape) < 0.3) & (logits < logits.max(-1, keepdims=True))
            hidden[range(self.size), labels] &= random.random(self.size) < 0.1
            logits[hidden] = -math.inf
        return torch.tensor(logits), torch.tensor(labels)

    def rows(self):
        random = np.random.default_rng(self.seed)
        values, labels = self._simulate(random)
        if self.options["inputs"] == "probs":
            values = values.softmax(-1)
        if "unknown_index" in self.options:
            labels[::30] = -1
        return Rows(
            values.to(self.dtype),
            labels,
            torch.tensor(random.random(self.size)).float(),
            torch.tensor(random.choice([0, 0.5, 1, 1, 3], self.size)) if "weights" in self.extras else None,
            torch.tensor([7, -3]).repeat(self.size // 2) if "groups" in self.extras else None,
        )

    def splits(self):
        """Three trials of unequal size, each with rows of both groups to calibrate on and to test."""
        splits = np.random.default_rng(self.seed + 2).random((3, self.size)) < [[0.7], [0.5], [0.3]]
        splits[:, :4], splits[:, -2:] = True, False
        return torch.tensor(splits)


def add_options(draw, case):
    """Now and then, each option that the manual allows with the case's parts."""
    options, quantile, classes = case.options, case.quantile.name, len(case.counts)

    def maybe(name, *values):
        if (value := draw.rarely(*values)) is not None:
            options[name] = value

    if case.score.arguments.get("gamma", 0) != 0 or (case.penalty and case.penalty.arguments["lam"] != 0):
        maybe("size_budget", 0.9, 1.2, 3.0)
    if case.is_tuned:
        maybe("aim", "size", "class")
    holds_out = case.is_tuned and options["tuning"] == "holdout"
    if holds_out or not case.is_tuned:
        if quantile in WITH_CONFIDENCE:
            maybe("confidence", 0.6, 0.9)
        if quantile in WITH_P_VALUES and "confidence" not in options and draw.flag(0.4):
            case.extras += ("weights",)
    if quantile in WITH_CAP:
        maybe("max_size", classes // 2, classes - 1, classes + 1)
    # The reference cannot repeat an inner split of rows with unknown labels.
    if not holds_out and quantile != "Clustered" and "weights" not in case.extras:
        maybe("unknown_index", -1)


def case_from(random):
    draw = Draw(random)
    counts = class_counts(draw)
    options = {
        "alpha": draw.among(0.05, 0.1, 0.2, 0.25, 0.5, 0.7),
        "inputs": draw.among("logits", "logits", "probs"),
        "tuning": draw.among("holdout", "reuse"),
        "allow_empty": draw.flag(0.75),
        "validate_args": draw.flag(),
        "seed": draw.among(0, 7),
    }
    case = Case(
        score=draw.among(*scores(draw, counts)),
        penalty=draw.among(*penalties(draw, counts)) if draw.flag(0.6) else None,
        quantile=draw.among(*quantiles(draw, counts)),
        options=options,
        counts=counts,
        scaled=options["inputs"] == "logits" and draw.flag(0.25),
        size=draw.among(14, 60, 120, 120) if len(counts) > 256 else draw.among(14, 60, 120, 120, 200, 200),
        dtype=draw.among(torch.float32, torch.float32, torch.float64, torch.float16, torch.bfloat16),
        sharpness=draw.among(0.05, 1.0, 1.0, 4.0, 15.0),
        ties=draw.among(None, None, "labels", "rows"),
        masked=draw.flag(0.25),
        extras=("groups",) if draw.flag(0.2) else (),
        shortcuts=draw.flag(),
        seed=random.randrange(10**6),
    )
    add_options(draw, case)
    return case


def cases():
    return st.randoms(use_true_random=True).map(case_from)
