"""Refusing to merge the rows of processes whose predictors differ. The scores would come from several methods.

Seeds may differ: each row's draw is valid under any seed, and the inner splits take that of the first process. So may
`class_dim` and `validate_args`, which change no score.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.fitting.accumulator import Accumulator
from tacp_torch.engine.fitting.scaled import given_scaling
from tacp_torch.engine.fitting.shards import Shard
from tacp_torch.engine.method import Method
from tacp_torch.engine.storage.description import Description
from tacp_torch.support.messages import ConformalError
from tacp_torch.support.part import Part

_ROUNDING = 1e-3  # values that differ by less get a word on rounding
_BUILD_ALIKE = "Build the predictor in the same way on every process, with class counts of the whole training set."
_FIT_ONCE = (
    "Fit the scaling on one process and send it to the others, as with `torch.distributed.broadcast_object_list`; "
    "or leave it unfitted everywhere, and calibration fits it on the rows of all."
)


class _Account(NamedTuple):
    """What one process says of its predictor. Tensors are on the CPU."""

    arguments: dict[str, Any]
    scaling: Tensor | None
    tensors: dict[str, Tensor]  # the parts' own, such as a learnt score's
    facts: dict[str, Any]  # None where this process cannot tell


def check_same_method(
    shard: Shard, predictor: Part, method: Method, rows: Accumulator, facts: Mapping[str, Any] | None = None
) -> None:
    """Raise the same error on every process, if any two differ. All must call this, before they send their `rows`.

    Args:
        facts: Whatever else must agree, under the words that cite it. A process that cannot tell gives None.
    """
    accounts = shard.from_all(_account(predictor, method, rows, facts or {}))
    for rank, account in enumerate(accounts):
        _compare_methods(accounts[0], account, rank)
    for name in accounts[0].facts:
        told = [(rank, each.facts[name]) for rank, each in enumerate(accounts) if each.facts[name] is not None]
        for rank, value in told:
            if value != told[0][1]:
                raise _refusal(_differs(name, *told[0], rank, value), "Make it the same on every process.")


def _account(predictor: Part, method: Method, rows: Accumulator, facts: Mapping[str, Any]) -> _Account:
    scaling, classes, precision = given_scaling(method), None, None
    if rows.batches:  # what counts is how the rows were scored
        scaling, classes, precision = rows.batches[0].scaling, rows.num_classes, str(rows.batches[0].u.dtype)
    tensors: dict[str, Tensor] = {}
    for slot, part in {"score": method.score, "penalty": method.penalty, "quantile": method.quantile}.items():
        state = {} if part is None else part.state_dict()
        tensors |= {f"{slot}.{name}": value.cpu() for name, value in state.items() if isinstance(value, Tensor)}
    arguments = Description(predictor, method.grid.names).values | {"allow_empty": method.allow_empty}
    own = {"`class_names`": predictor.class_names, "the number of classes": classes, "the precision": precision}
    return _Account(arguments, None if scaling is None else scaling.cpu(), tensors, own | dict(facts))


def _compare_methods(first: _Account, other: _Account, rank: int) -> None:
    for name in first.arguments | other.arguments:
        ours, theirs = (json.dumps(each.arguments.get(name), sort_keys=True) for each in (first, other))
        if ours != theirs:
            raise _refusal(_differs(f"`{name}`", 0, ours, rank, theirs), _BUILD_ALIKE)
    if (first.scaling is None) != (other.scaling is None):
        fitted, unfitted = (0, rank) if other.scaling is None else (rank, 0)
        raise _refusal(f"the scaling is fitted on process {fitted} and not on process {unfitted}", _FIT_ONCE)
    if how := _how_tensors_differ(first.scaling, other.scaling):
        raise _refusal(f"the scaling's coefficients {how} between processes 0 and {rank}", _FIT_ONCE)
    for name in first.tensors | other.tensors:
        if how := _how_tensors_differ(first.tensors.get(name), other.tensors.get(name)):
            remedy = "Load the same `state_dict` on every process."
            raise _refusal(f"the values of `{name}` {how} between processes 0 and {rank}", remedy)


def _how_tensors_differ(first: Tensor | None, other: Tensor | None) -> str | None:
    """Rounding is refused too. The rows cannot be scored again, and one that ties with a threshold would be lost."""
    if first is None and other is None:
        return None
    if first is None or other is None or first.shape != other.shape:
        return "differ"
    first, other = first.double(), other.double()
    if torch.allclose(first, other, rtol=0, atol=0, equal_nan=True):
        return None
    if torch.allclose(first, other, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True):
        return "differ slightly, as by two devices' rounding,"
    return "differ"


def _differs(what: str, rank: int, value: Any, other_rank: int, other: Any) -> str:
    texts = str(value), str(other)
    if any(len(text) > 60 or "sha256:" in text for text in texts):
        return f"{what} differs between processes {rank} and {other_rank}"
    return f"{what} is {texts[0]} on process {rank} and {texts[1]} on process {other_rank}"


def _refusal(difference: str, remedy: str) -> ConformalError:
    cause = f"The processes' rows cannot calibrate one predictor, because {difference}."
    return ConformalError(cause, remedy, kind="processes-differ")
