"""What a set of thresholds belongs to, written so that any later release can compare it with a predictor.

A description maps keys such as "alpha", "score" and "score.k_reg" to values. Every argument is spelled out, so a
default may change. An argument that a description lacks was added after it was written and is read as its default:
a new argument's default must therefore keep the behaviour from before it.
"""

import hashlib
import json
from collections.abc import Sequence
from enum import Enum
from typing import Any

import numpy as np

from tacp_torch.support.part import Part, is_built_in, stored_arguments

_LONG = 16  # a longer list is kept as its hash
_LATER = (
    "aim",
    "confidence",
    "scaling",
    "unknown_index",
    "max_size",
)  # options that came after format 1, and default to None
_ABSENT = "not an argument"


class Description:
    """The parts and options of `predictor` that its thresholds depend on.

    >>> from tacp_torch import RAPS, ConformalPredictor
    >>> ours, theirs = (Description(ConformalPredictor(RAPS(k_reg=k)), []) for k in (5, 2))
    >>> ours.difference(theirs.to_bytes())
    '`score.k_reg` is 2 there and 5 here'
    """

    def __init__(self, predictor: Part, tuned: Sequence[str]) -> None:
        self.values: dict[str, Any] = {}
        self.defaults: dict[str, Any] = {}
        self._left_out = {name for name in _LATER if getattr(predictor, name) is None}
        for name in ("score", "penalty", "quantile", "alpha", "tuning", "size_budget", "inputs"):
            self._add(name, getattr(predictor, name))
        for name in _LATER:
            self._add(name, getattr(predictor, name))
            self.defaults[name] = None
        self.values["tuned"] = list(tuned)  # the columns of the calibration's `settings`

    def to_bytes(self, extras: Sequence[str] = ()) -> bytes:
        """Later arguments are left out at their defaults, so that an earlier release still knows the method.

        `extras` names the tensors that format 1 lacks. That makes an earlier release refuse the state, which it would
        otherwise load without them.
        """
        values = {key: value for key, value in self.values.items() if key not in self._left_out}
        return json.dumps(values | ({"extras": list(extras)} if extras else {})).encode()

    def difference(self, written: bytes) -> str | None:
        """The first way in which the method described by `written` is not this one, if any."""
        theirs = {**self.defaults, **json.loads(written)}
        theirs.pop("extras", None)
        for key in {**self.values, **theirs}:
            there, here = (json.dumps(side.get(key, _ABSENT), sort_keys=True) for side in (theirs, self.values))
            if there != here:
                return f"`{key}` differs" if "sha256:" in there + here else f"`{key}` is {there} there and {here} here"
        return None

    def check(self, written: bytes, extras: list[str]) -> None:
        """Refuse a state with these `extras`, unless `written` describes them and this very method."""
        try:
            difference, expected = self.difference(written), json.loads(written).get("extras", [])
        except (ValueError, TypeError):
            raise RuntimeError(
                "The calibration's state is damaged, as by averaging it with others. Calibrate again."
            ) from None
        if difference:
            raise RuntimeError(
                f"The state belongs to another method ({difference}), so its thresholds would be wrong here. Build "
                "this predictor with the same arguments, or use `predictor.save` and `tacp_torch.load`, which "
                "keep them."
            )
        if extras != expected:
            raise RuntimeError(
                f"The calibration's state must have the extra tensors {expected}. Load all of it, or none."
            )

    def _add(self, key: str, value: Any) -> None:
        if not isinstance(value, Part):
            self.values[key] = _canonical(value)
            return
        self.values[key] = _class_name(value)
        self.defaults.update({f"{key}.{name}": _canonical(item) for name, item in value.defaults().items()})
        self._left_out |= {f"{key}.{name}" for name in value.arguments().keys() - stored_arguments(value).keys()}
        for name, item in value.arguments().items():
            self._add(f"{key}.{name}", item)


def _class_name(part: Part) -> str:
    kind = type(part)
    return kind.__name__ if is_built_in(kind) else f"user class {kind.__name__}"


def _canonical(value: Any) -> Any:
    """`value` as JSON data that is the same for 1, 1.0 and True, and for a list, an array and a tensor."""
    if isinstance(value, Enum):
        return _canonical(value.value)
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int | float):
        return int(value) if value % 1 == 0 else float(value)
    if isinstance(value, Part):
        return [_class_name(value), _canonical(value.arguments())]
    if isinstance(value, dict):
        return {str(key): _canonical(item) for key, item in value.items()}
    if not isinstance(value, list):
        return getattr(value, "__qualname__", type(value).__name__)
    if len(value) > _LONG and all(isinstance(item, int | float) for item in value):
        return "sha256:" + hashlib.sha256(np.array(value, dtype="<f8").tobytes()).hexdigest()
    return [_canonical(item) for item in value]
