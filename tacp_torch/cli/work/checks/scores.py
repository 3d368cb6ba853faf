"""The reference's scores and penalties. Like the engine's, they are the published ones less their `offset`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import tacp_torch as tacp

Tuned = Mapping[str, float]


def softmax(logits: np.ndarray) -> np.ndarray:
    weights = np.exp(logits - logits.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def log_loss(logits: np.ndarray, labels: np.ndarray) -> float:
    return float(-np.log(softmax(logits)[np.arange(len(labels)), labels]).mean())


def rescaled(logits: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """What a `ClassScaling` with these `coefficients` `[3, K]` makes of finite logits."""
    floor, slope, offset = coefficients
    gaps = np.maximum(logits - logits.max(-1, keepdims=True), floor)
    return slope * (gaps - gaps.mean(-1, keepdims=True)) + offset


class Ranked:
    """`logits` `[N, K]` with their `ranks`, of which labels that tie share the worst, and the draws `u` `[N, 1]`."""

    def __init__(self, logits: np.ndarray, u: np.ndarray) -> None:
        self.logits, self.u = logits, u[:, None]
        self.less_likely = np.array([np.searchsorted(np.sort(row), row) for row in logits])
        self.ranks = logits.shape[-1] - self.less_likely

    def scores(self, score: tacp.Score, tuned: Tuned, max_size: int | None = None) -> np.ndarray:
        """`[N, K]`. Only the `max_size` lowest of a row are finite."""
        given = score.arguments()
        given |= {name: value for name, value in tuned.items() if name in score.grid() or name == "temperature"}
        scores = self._formula(score, given)
        if max_size is not None:
            first_out = np.sort(scores)[:, max_size, None]
            scores = np.where(scores < first_out, scores, np.inf)
        return scores

    def penalty(self, penalty: tacp.Penalty | None, tuned: Tuned) -> np.ndarray | float:
        if penalty is None:
            return 0.0
        if penalty.head is None:
            counts = np.array(penalty.arguments()["class_counts"])
            weights = (counts / counts.sum()).astype(np.float32)  # as sTACP holds them
        else:
            weights = penalty.head.cpu().numpy()
        excess = self.ranks - tuned["k_r"]
        if penalty.randomized:
            excess = excess + self.u
        return tuned["lam"] * np.maximum(excess, 0) * weights

    def _formula(self, score: tacp.Score, given: Mapping[str, Any]) -> np.ndarray:
        probs, ranks = softmax(self.logits / given["temperature"]), self.ranks
        u = self.u if given.get("randomized") else 1.0
        if isinstance(score, tacp.LAC):
            return -probs
        if isinstance(score, tacp.PAS):
            counts = np.array(given["class_counts"])
            return -np.array(given["weights"] or 1.0) * probs / (counts / counts.sum()) ** given["gamma"]
        if isinstance(score, tacp.TopK):
            return ranks + u

        rising = np.sort(probs)
        top, second = rising[:, -1:], rising[:, -2:-1]
        if isinstance(score, tacp.Margin):
            return np.where(ranks == 1, second, top) - probs - 1
        if isinstance(score, tacp.SAPS):
            return np.where(ranks == 1, u * top, top + (ranks - 2 + u) * given["lam"]) - 1

        running = np.pad(rising.cumsum(-1), [(0, 0), (1, 0)])
        aps = -np.take_along_axis(running, self.less_likely, -1) - (1 - u) * probs
        if isinstance(score, tacp.RAPS):
            return aps + given["lam"] * np.maximum(ranks - given["k_reg"], 0)
        assert isinstance(score, tacp.APS)
        return aps
