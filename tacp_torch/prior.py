"""The class mix of unlabelled rows, estimated from their logits."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from tacp_torch.ops.memory import chunks
from tacp_torch.ops.placement import full_precision
from tacp_torch.support.arguments import integer, number, one_of
from tacp_torch.support.headings import check_one_order, headings_of
from tacp_torch.support.inputs import (
    as_labelled_rows,
    as_mask,
    as_rows,
    as_tensor,
    check_labels,
    check_trials_have,
    check_values,
    look_like_probs,
    warn_of_probs,
    working_dtype,
)

# Steps are counted out in advance, since a test of convergence would wait for the device.
_NEWTON_STEPS = 20
_CONJUGATE_STEPS = 10
_EM_STEPS = 300

_BIAS_PENALTY = 0.25  # a normal prior with a standard deviation of 2
_RULED_OUT = -5000.0  # a logit this far below its row's largest is a mask, such as −1e4 or −∞


@torch.no_grad()
def estimate_prior(
    cal_logits: Tensor,
    cal_labels: Tensor,
    new_logits: Tensor,
    *,
    mask: Tensor | None = None,
    new_mask: Tensor | None = None,
    shrinkage: float = 1.0,
    inputs: Literal["logits", "probs"] = "logits",
    class_dim: int = -1,
    ignore_index: int | None = None,
    validate_args: bool = True,
) -> Tensor:
    """Estimate the class mix `[K]` of unlabelled rows (Alexandari, Kundaje and Shrikumar, 2020).

    1. Recalibrate the logits z as p = softmax(β z + b). β and the biases b minimise the calibration rows' summed
       cross-entropy plus β − log β + |b|²/8, which keeps them finite for absent classes and separable rows.
    2. Take as the source mix π the mean of p over the N calibration rows, but at least 1/(10 N + 100 K).
    3. From q = π, run 300 steps of EM on the new rows: q_k ∝ Σ_i r_ik + shrinkage · K · π_k, where
       r_ik ∝ q_k · p_ik / π_k sums to 1 in each row.

    It assumes that only the mix has changed, and not what each class looks like. It is an estimate and guarantees
    nothing: with `LabelWeighted(target=prior)`, coverage is promised for the estimated mix, not for the true one.

    The result is on the device of `new_logits`, in float32, or in float64 if either set of logits is.

    Args:
        cal_logits: `[N, K]`, of rows that the model was not trained on. −∞ rules a class out.
        cal_labels: `[N]`.
        new_logits: `[M, K]`, from the same model.
        mask: Bool `[T, N]`, the calibration rows of each of T trials. The result is then `[T, K]`.
        new_mask: Bool `[T, M]`, the same for the new rows. Either mask may be given alone.
        shrinkage: Pull towards the source mix, as if this many rows per class, on average, had been added from it.
            0 is the paper's maximum likelihood, which is noisier and gives many rare classes a share of 0.
        inputs: "logits", or "probs" for probabilities.
        class_dim: The dimension of the logits that runs over classes.
        ignore_index: A label that marks calibration rows to skip.
        validate_args: Check values, which waits for the device. If false, a row with a NaN is left out.

    >>> logits = torch.tensor([[9.0, 0.0], [0.0, 9.0]])
    >>> cal_labels, new_labels = torch.tensor([0] * 90 + [1] * 10), torch.tensor([0] * 300 + [1] * 700)
    >>> estimate_prior(logits[cal_labels], cal_labels, logits[new_labels]).round(decimals=2)
    tensor([0.3000, 0.7000])
    """
    shrinkage = number("shrinkage", shrinkage)
    are_probs = one_of("inputs", inputs, "logits", "probs") == "probs"
    cal, labels, lead = as_labelled_rows(cal_logits, cal_labels, class_dim, None, prefix="cal_")
    labelled = torch.ones_like(labels, dtype=torch.bool)
    if ignore_index is not None:
        labelled = labels != integer("ignore_index", ignore_index, -(2**63))
    labels = labels * labelled
    if validate_args:
        check_labels(labels, cal.shape[-1], prefix="cal_")
    _check_rows(cal, labelled, are_probs, validate_args, prefix="cal_")

    new, new_lead = as_rows(as_tensor("new_logits", new_logits), class_dim, cal.shape[-1], prefix="new_")
    check_one_order(
        {"`cal_logits`": headings_of(cal_logits, class_dim), "`new_logits`": headings_of(new_logits, class_dim)}
    )
    every = torch.ones_like(new[:, 0], dtype=torch.bool)
    _check_rows(new, every, are_probs, validate_args, prefix="new_")

    cal_rows = labelled[None] if mask is None else as_mask("mask", mask, lead, new.device) & labelled.to(new.device)
    new_rows = every[None] if new_mask is None else as_mask("new_mask", new_mask, new_lead, new.device)
    if len(cal_rows) != len(new_rows) and 1 not in (len(cal_rows), len(new_rows)):
        raise ValueError(f"`mask` has {len(cal_rows)} trials and `new_mask` {len(new_rows)}. Give both the same.")
    if validate_args:
        check_trials_have("mask", cal_rows, "calibration")
        check_trials_have("new_mask", new_rows, "new")

    dtype = torch.promote_types(working_dtype(cal), working_dtype(new))
    trials = max(len(cal_rows), len(new_rows))
    step = chunks(trials, 6 * dtype.itemsize * max(cal.numel(), new.numel()), new)[0].stop
    with full_precision(new):
        source, target = (_Logits.of(values.to(new.device, dtype), are_probs) for values in (cal, new))
        labels, cal_rows = labels.to(new.device), cal_rows.to(new.device) & source.usable
        fits = [_recalibrate(source, labels, rows) for rows in cal_rows.split(step)]
        parameters, mix = (torch.cat(parts).expand(trials, -1).split(step) for parts in zip(*fits, strict=True))
        pieces = zip(parameters, mix, (new_rows & target.usable).expand(trials, -1).split(step), strict=True)
        prior = torch.cat([_maximise_likelihood(target, *chunk, shrinkage) for chunk in pieces])
    return prior if _has_trials(mask, lead) or _has_trials(new_mask, new_lead) else prior[0]


class _Logits(NamedTuple):
    """Logits less their row's largest, held in two parts so that −∞ is never multiplied."""

    finite: Tensor  # [N, K], 0 where a class is ruled out
    ruled_out: Tensor  # [N, K], −∞ there and 0 elsewhere
    usable: Tensor  # [N], false for a row that has no softmax

    @classmethod
    def of(cls, values: Tensor, are_probs: bool) -> "_Logits":
        logits = values.log() if are_probs else values
        top = logits.amax(-1, keepdim=True)
        centred = torch.where(top.isfinite(), logits - top, 0)
        out = centred < _RULED_OUT
        ruled_out = torch.zeros_like(centred).masked_fill(out, -math.inf)
        return cls(centred.masked_fill(out, 0), ruled_out, top.isfinite()[:, 0])

    def log_probs(self, parameters: Tensor) -> Tensor:
        """log softmax(β z + b), `[T, N, K]`, for `parameters` `[T, 1 + K]` that hold β and then b."""
        beta, biases = parameters[:, None, :1], parameters[:, None, 1:]
        return torch.addcmul(self.ruled_out, beta, self.finite).add_(biases).log_softmax(-1)


def _recalibrate(logits: _Logits, labels: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """β and b `[T, 1 + K]` fitted to the `rows` `[T, N]`, and the class mix `[T, K]` that they imply there."""
    z, classes = logits.finite, logits.finite.shape[-1]
    possible = logits.ruled_out.gather(-1, labels[:, None])[:, 0] == 0  # no β or b explains any other row
    fitted = rows & possible
    weights, true_logits = fitted.to(z.dtype), z.gather(-1, labels[:, None])[:, 0]
    counts = z.new_zeros(len(rows), classes).index_add_(-1, labels, weights)

    def objective(parameters: Tensor, log_probs: Tensor) -> Tensor:
        beta, biases = parameters[:, :1], parameters[:, 1:]
        true = log_probs.gather(-1, labels.expand_as(rows)[..., None])[..., 0]
        return beta - beta.log() + _BIAS_PENALTY / 2 * _dot(biases, biases) - true.where(fitted, 0).sum(-1, True)

    # Newton's method crawls where the softmax is saturated, so large logits start scaled down.
    shortfall = -_dot(weights, true_logits) / weights.sum(-1, True).clamp(min=1)
    parameters = torch.cat([1 / shortfall.clamp(min=1), torch.zeros_like(counts)], -1)
    log_probs = logits.log_probs(parameters)
    loss = objective(parameters, log_probs)
    reach = torch.ones_like(loss)
    for _ in range(_NEWTON_STEPS):
        step = _newton_step(parameters, log_probs.exp(), z, true_logits, weights, counts)
        length = torch.maximum(step[:, :1].abs() / parameters[:, :1] / 0.75, step[:, 1:].abs().amax(-1, True) / 3)
        tried = parameters + step * reach / length.clamp(min=1)  # β stays positive, and no bias moves by over 3
        tried_log_probs = logits.log_probs(tried)
        tried_loss = objective(tried, tried_log_probs)
        better = tried_loss <= loss * (1 + 100 * torch.finfo(z.dtype).eps)
        parameters, loss = tried.where(better, parameters), tried_loss.where(better, loss)
        log_probs = tried_log_probs.where(better[..., None], log_probs)
        reach = torch.where(better, 2 * reach, reach / 4).clamp(max=1)

    # Without a floor, a class that the model never suspects here would seem to explain every new row.
    total = rows.sum(-1, True).clamp(min=1).to(z.dtype)
    implied = _sum_rows(rows / total, log_probs.exp()).maximum(1 / (10 * total + 100 * classes))
    return parameters, implied / implied.sum(-1, True)


def _newton_step(
    parameters: Tensor, probs: Tensor, z: Tensor, true_logits: Tensor, weights: Tensor, counts: Tensor
) -> Tensor:
    """`[T, 1 + K]`: −H⁻¹g of the penalised cross-entropy, without ever forming the `[K, K]` Hessian H."""
    beta, biases = parameters[:, :1], parameters[:, 1:]
    mean_logits = (probs * z).sum(-1)  # [T, N]
    deviations = z - mean_logits[..., None]
    slopes = probs * deviations  # ∂p/∂β
    expected = _sum_rows(weights, probs)  # [T, K]

    by_beta = _dot(weights, mean_logits - true_logits) + 1 - 1 / beta
    by_biases = expected - counts + _BIAS_PENALTY * biases
    beta_beta = _dot(weights, (slopes * deviations).sum(-1)) + beta**-2
    beta_biases = _sum_rows(weights, slopes)
    diagonal = (expected - _sum_rows(weights, probs.square())).clamp(min=0) + _BIAS_PENALTY

    def times_hessian(vector: Tensor) -> Tensor:
        u, v = vector[:, :1], vector[:, 1:]
        biases_biases = (expected + _BIAS_PENALTY) * v - _sum_rows(weights * _sum_classes(v, probs), probs)
        return torch.cat([beta_beta * u + _dot(beta_biases, v), beta_biases * u + biases_biases], -1)

    return _solve(times_hessian, -torch.cat([by_beta, by_biases], -1), torch.cat([beta_beta, diagonal], -1))


def _solve(times_matrix: Callable[[Tensor], Tensor], right: Tensor, diagonal: Tensor) -> Tensor:
    """Approach A⁻¹ `right` `[T, D]` by conjugate gradients, preconditioned with A's `diagonal`."""
    solution, residual, direction = torch.zeros_like(right), right, right / diagonal
    error = _dot(residual, direction)
    for _ in range(_CONJUGATE_STEPS):
        image = times_matrix(direction)
        curvature = _dot(direction, image)
        length = torch.where(curvature > 0, error / curvature, 0)  # 0 once it is solved
        solution, residual = solution + length * direction, residual - length * image
        previous, error = error, _dot(residual, residual / diagonal)
        direction = residual / diagonal + torch.where(previous > 0, error / previous, 0) * direction
    return solution


def _maximise_likelihood(logits: _Logits, parameters: Tensor, source: Tensor, rows: Tensor, shrinkage: float) -> Tensor:
    """EM for the class mix `[T, K]` of the `rows` `[T, M]`, starting from the `source` mix `[T, K]`."""
    likelihoods = logits.log_probs(parameters).exp_().div_(source[:, None])  # p(x | k), up to a factor for each row
    prior, weights, added = source, rows.to(source.dtype), shrinkage * source.shape[-1] * source
    for _ in range(_EM_STEPS):
        evidence = _sum_classes(prior, likelihoods).where(rows, 1)  # [T, M]
        counts = prior * _sum_rows(weights / evidence, likelihoods) + added
        prior = counts / counts.sum(-1, True)
    return prior


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _sum_rows(weights: Tensor, table: Tensor) -> Tensor:
    """`[T, K]`, from `weights` `[T, N]` and `table` `[T, N, K]`."""
    return (weights[:, None] @ table)[:, 0]


def _sum_classes(weights: Tensor, table: Tensor) -> Tensor:
    """`[T, N]`, from `weights` `[T, K]` and `table` `[T, N, K]`."""
    return (weights[:, None] @ table.mT)[:, 0]


def _has_trials(mask: Any, lead: torch.Size) -> bool:
    return mask is not None and as_tensor("mask", mask).ndim > len(lead)


def _check_rows(values: Tensor, counted: Tensor, are_probs: bool, validate: bool, prefix: str) -> None:
    """Refuse `values` `[N, K]` that have no rows, or faults in the `counted` rows `[N]`."""
    if not len(values) or (validate and not counted.any()):
        raise ValueError(f"`{prefix}logits` has no rows to use. The estimate needs both calibration rows and new rows.")
    if validate:
        values = torch.where(counted[:, None], values, 1 / values.shape[-1])
        check_values(values, are_probs, prefix=prefix)
        if not are_probs and look_like_probs(values):
            warn_of_probs()
