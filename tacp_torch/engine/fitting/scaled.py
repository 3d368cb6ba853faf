"""Fitting a predictor's `scaling` on rows that then take no part in calibration, so that the guarantee stays exact."""

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores, score_rows
from tacp_torch.engine.method import Method
from tacp_torch.ops.counting import with_unknown_last
from tacp_torch.ops.draws import Seed, Stream, shuffled
from tacp_torch.ops.placement import may_read
from tacp_torch.quantiles.order import rows_needed
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.warning import warn


def given_scaling(method: Method) -> Tensor | None:
    """The coefficients, if the user has fitted the scaling."""
    return method.scaling.coefficients if method.scaling is not None and method.scaling.is_fitted else None


def must_fit_scaling(method: Method) -> bool:
    return method.scaling is not None and not method.scaling.is_fitted


def warn_if_fitted_since(method: Method, earlier: Tensor | None) -> None:
    """`earlier` are the coefficients that the first batch met, if it met any."""
    present = given_scaling(method)
    if present is None or present is earlier:
        return
    if earlier is None or not torch.equal(earlier.to(present), present):
        warn(
            "The scaling was fitted after the first batch, so this calibration does not use that fit.",
            "The guarantee holds. To use it, fit the scaling first, and give a new Calibrator other rows.",
            kind="late-scaling",
        )


def fit_scaling(
    method: Method, values: Tensor, labels: Tensor, unknown: Tensor | None, mask: Tensor, seed: Seed
) -> tuple[Tensor, Tensor]:
    """Fit to a seeded choice among the rows of `mask` `[N]`. Give the coefficients, and that choice as bool `[N]`."""
    assert method.scaling is not None
    wanted = method.scaling.rows
    available = int(mask.sum()) if may_read(mask, may_wait=True) else len(mask)
    if available < wanted + rows_needed(method.alpha):
        cause = f"The scaling takes {wanted} rows to fit, and {available} calibration rows leave too few after that."
        remedy = Message(
            "Add rows, lower ",
            Argument("rows", written=""),
            " of ClassScaling, fit it on other rows first, or leave out ",
            Argument("scaling"),
            ".",
        )
        raise ConformalError(cause, remedy, kind="few-rows")
    rows = shuffled(values, labels, mask, seed, Stream.SCALING, method.are_probs)[:wanted].sort().values
    labels = with_unknown_last(labels, unknown, values.shape[-1])[rows]  # which the fit leaves out
    coefficients = method.scaling.fitted_on(values[rows].log() if method.are_probs else values[rows], labels)
    return coefficients, torch.zeros_like(mask).index_fill_(0, rows, True)


def with_scaling(method: Method, data: CalibrationScores, mask: Tensor) -> tuple[CalibrationScores, Tensor]:
    """`data` and `mask` `[T, N]` as they are, unless a scaling is yet to be fitted. The sample then holds all rows."""
    if method.scaling is None or data.scaling is not None:
        return data, mask
    if len(mask) > 1:
        raise ValueError(
            "A predictor holds one scaling, and rows that calibrate one trial are test rows of another. Fit the "
            "scaling on other rows first, or use `run_trials`, which sets rows aside for it."
        )
    coefficients, aside = fit_scaling(method, _all_rows(data), data.labels, data.unknown, mask[0], data.seed)
    return rescored(method, data, coefficients), mask & ~aside


def rescored(method: Method, data: CalibrationScores, coefficients: Tensor) -> CalibrationScores:
    """`data` after a scaling with these `coefficients`."""
    return score_rows(method, _all_rows(data), data._replace(scaling=coefficients), data.ids)


def _all_rows(data: CalibrationScores) -> Tensor:
    values, place = data.sampled(len(data.ids))
    return values[place.argsort()]
