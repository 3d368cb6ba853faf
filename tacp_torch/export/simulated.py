"""Seeded inputs, on which a graph is traced and checked."""

import torch
from torch import Tensor

from tacp_torch.predictor import ConformalPredictor

_MOST_ROWS, _FEWEST_ROWS, _MOST_LOGITS = 512, 32, 2**21


def simulated_logits(predictor: ConformalPredictor) -> Tensor:
    """Seeded rows `[N, K]` of what the predictor takes, from nearly flat to nearly one-hot."""
    thresholds = predictor.thresholds
    classes = thresholds.shape[-1]
    rows = min(max(_MOST_LOGITS // classes, _FEWEST_ROWS), _MOST_ROWS)
    noise = torch.randn(rows, classes, generator=torch.Generator().manual_seed(0), device="cpu")
    logits = (noise * torch.logspace(-1, 1.3, rows, device="cpu")[:, None]).to(thresholds.dtype)
    return logits.softmax(-1) if predictor.inputs == "probs" else logits


def simulated_row_inputs(predictor: ConformalPredictor, logits: Tensor) -> dict[str, Tensor]:
    """Seeded values for those of `u`, `weights` and `groups` that the predictor needs with `logits`."""
    generator, rows, inputs = torch.Generator().manual_seed(1), len(logits), {}
    if any(part is not None and part.randomized for part in (predictor.score, predictor.penalty)):
        shape = logits.select(predictor.class_dim, 0).shape
        inputs["u"] = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
    if predictor.needs_weights:  # of many sizes, since the calibration's scale is the user's
        inputs["weights"] = (3 * torch.randn(rows, generator=generator, dtype=torch.float64, device="cpu")).exp()
    if (ids := predictor.group_ids) is not None:
        inputs["groups"] = ids[torch.arange(rows, device=ids.device) % len(ids)]
    return {name: tensor.to(logits.device) for name, tensor in inputs.items()}
