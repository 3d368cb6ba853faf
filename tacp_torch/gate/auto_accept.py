"""The gate: calibrate it once, then tell which rows may be answered without review."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from tacp_torch.engine.storage.notes import Notes
from tacp_torch.gate.deciding import Shortcut, decide, shortcut_for
from tacp_torch.gate.guarantee import guarantee_of
from tacp_torch.gate.odds import odds_of
from tacp_torch.gate.rows import as_labelled, check_rows, warn_of_misreading
from tacp_torch.gate.shortfall import shortfall
from tacp_torch.gate.state import FIELDS, check_state, empty_state
from tacp_torch.gate.thresholds import Terms, thresholds_for
from tacp_torch.metrics.bands import HEAD_AND_TAIL, NamedBands
from tacp_torch.ops.draws import Seed, checked_seed, seed_from
from tacp_torch.ops.placement import can_check
from tacp_torch.quantiles.grouped import Groups, as_class_groups
from tacp_torch.saving import save
from tacp_torch.support.arguments import check_class_dim, integer, number, one_of
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.headings import check_one_order
from tacp_torch.support.inputs import as_rows, as_tensor
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.named_columns import check_new_columns, checked_headings, headings_to_keep
from tacp_torch.support.part import Part, brief, indexes_given
from tacp_torch.support.warning import warn


class AutoAccept(Part):
    """Tells which rows may be answered with their top label, `logits.argmax(-1)`, and which go to review.

    A row is accepted if the log-odds of its top label against all others exceed one threshold. Give either promise, or
    both. If the rows cannot support them, nothing is accepted, and a warning says what could be had.

    For `error` the threshold is Learn then Test's (Angelopoulos et al., arXiv 2110.01052). 100 rows are set aside,
    and the candidates lie a little below their log-odds, falling. Each is tested on the other rows, by the binomial
    probability of so few errors among those above it. The 3rd, 6th, 12th and 25th each get a quarter of
    1 − `confidence`. One that passes hands its level on to the next. The lowest that passed, and that `lost` allows,
    is taken. Such a gate rarely accepts under 3% of rows, however many calibrate it. Even a model that is never
    wrong needs about 16/`error` rows, since the 25th candidate is tested on a quarter of them.

    For `lost` it is the largest of the groups' conformal quantiles, of a score that is the log-odds for a wrong row
    and −∞ for a right one. So each group needs ⌈1/`lost`⌉ − 1 rows. Beside a predictor that covers each group at 1 − α,
    a group's rows are answered wrongly, or reviewed without their label, at most α + `lost` of the time.

    Calibration allows for the worst that rounding can do to each row, and counts a tie for the top label as wrong.
    A cast to half precision is coarser, and can move all rows that tie, so calibrate in the dtype that is served.

    Args:
        error: With `confidence`, at most this share of the accepted rows are wrong.
        confidence: The share of calibrations that keep `error`.
        lost: In each of the `groups`, at most this share of its rows are accepted under a wrong label. Like coverage,
            that holds on average over calibrations.
        groups: Each class's group, bool or integer `[K]`, such as `frequency_bands(class_counts)`. By default all
            classes are one group.
        inputs: "logits", or "probs" for probabilities.
        unknown_index: The label of rows whose class the model lacks. They count as wrong for `error`, and are in no
            group.
        class_dim: The dimension of the logits that runs over classes.
        validate_args: Check values and warn about the data. If false, a decision never waits for the device, and a
            broken row is not accepted.
        seed: For the rows that are set aside. Their choice does not depend on the order of the rows.
        class_names: What the classes are called, in the order of the logits. They are saved with the gate.
            A data frame is refused if its columns come in another order than these, or than at calibration.

    >>> from tacp_torch import frequency_bands
    >>> from tacp_torch.data import example_outputs
    >>> data = example_outputs()
    >>> gate = AutoAccept(error=0.1, lost=0.05, groups=frequency_bands(data.class_counts))
    >>> accepted = gate.calibrate(data.logits[::2], data.labels[::2])(data.logits[1::2])
    >>> right = data.logits[1::2].argmax(-1) == data.labels[1::2]
    >>> print(f"{accepted.float().mean():.0%} are accepted, and {right[accepted].float().mean():.0%} of those right")
    32% are accepted, and 94% of those right
    """

    limits: Tensor
    class_rows: Tensor
    tally: Tensor
    _shortcut: Shortcut | None = None
    _mutable = ("class_dim", "validate_args", "seed", "class_names")
    _fixed = ("error", "confidence", "lost", "groups", "inputs", "unknown_index")
    _file_format = 4

    def __init__(
        self,
        *,
        error: float | None = None,
        confidence: float = 0.9,
        lost: float | None = None,
        groups: Groups | None = None,
        inputs: Literal["logits", "probs"] = "logits",
        unknown_index: int | None = None,
        class_dim: int = -1,
        validate_args: bool = True,
        seed: int = 0,
        class_names: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if error is None and lost is None:
            remedy = Message("Give ", Argument("error", 0.1), ", ", Argument("lost", 0.05), " or both, for example.")
            raise ConformalError("The gate needs a promise.", remedy, kind="no-promise")
        check_class_dim(class_dim)
        self.error = _share("error", error, "the accepted rows that may be wrong")
        self.lost = _share("lost", lost, "a group's rows that may be accepted under a wrong label")
        self.confidence = number("confidence", confidence, 0, 1, ends="()")
        self.groups = None if groups is None else tuple(as_class_groups(groups).tolist())
        self.inputs = one_of("inputs", inputs, "logits", "probs")
        self.unknown_index = None if unknown_index is None else integer("unknown_index", unknown_index, -math.inf)
        self.class_dim = class_dim
        self.validate_args = bool(validate_args)
        self.seed = checked_seed(seed)
        for name, tensor in empty_state(self._promises()).items():
            self.register_buffer(name, tensor)
        self.notes = Notes()
        self.class_names = class_names

    def calibrate(
        self,
        logits: Tensor,
        labels: Tensor,
        *,
        generator: torch.Generator | None = None,
        ignore_index: int | None = None,
    ) -> "AutoAccept":
        """Set the threshold on `logits` `[N, K]` and `labels` `[N]`, and return the gate.

        The rows may be those that calibrate a predictor. Some 50 bytes for each are extra to the `memory_budget`.

        Args:
            generator: Seeds the choice of the rows that are set aside, in place of `seed`.
            ignore_index: Rows with this label are left out.
        """
        built_for = None if self.groups is None else len(self.groups)
        data = as_labelled(logits, labels, self.class_dim, built_for, ignore_index, self.unknown_index)
        classes, are_probs = data.values.shape[-1], self.inputs == "probs"
        checked_names(self.class_names, classes)
        headings = checked_headings(self, logits)
        if self.validate_args:
            check_rows(data, are_probs)
        odds = odds_of(data.values, data.labels, data.rows, are_probs)
        if self.validate_args:
            warn_of_misreading(data, odds, are_probs)
            self._warn_of_idle_groups()
        device = data.values.device
        del data  # its numbers for each row, and any copy of the logits

        terms = terms_of(self, classes, seed_from(generator, self.seed))
        limits = thresholds_for(terms, odds)
        counts = odds.labels.bincount(minlength=classes + 1)
        accepted = (odds.log_odds > limits[0]).count_nonzero()
        if limits[0] == math.inf:
            warn(shortfall(terms, odds, bands_of_gate(self, classes).names))
        state = {"limits": limits, "class_rows": counts[:-1], "tally": torch.stack([counts[-1], accepted])}
        self._keep(state, device)
        self.notes = Notes(headings=headings_to_keep(self, headings))
        return self

    def forward(self, logits: Tensor) -> Tensor:
        """Whether each row is accepted, as bool in the shape of `logits` less its classes."""
        state: Any = self._buffers  # read once, so that another thread's calibration is seen whole or not at all
        limits, classes = state["limits"], state["class_rows"].shape[0]
        if not classes:
            raise _not_calibrated()
        if not isinstance(logits, Tensor):
            check_new_columns(self, self.notes.headings, logits)
        values, lead = as_rows(as_tensor("logits", logits), self.class_dim, classes)
        shortcut = self._shortcut
        if limits.device != values.device:
            limits, shortcut = limits.to(values.device), None
            if can_check(values) and not values.is_meta:  # `meta` would lose the values
                self.to(values.device)
        accepted = decide(values, limits, shortcut, self.inputs == "probs", self.validate_args)
        return accepted if len(lead) == 1 else accepted.reshape(lead)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the gate, atomically and without pickled code, for `tacp_torch.load`."""
        save(self, path)

    @property
    def threshold(self) -> Tensor:
        """The log-odds that a row must exceed, as a scalar. +∞ accepts nothing, and −∞ every row that is not broken.

        Its sigmoid is the probability that the top label must exceed.
        """
        if not self.is_calibrated:
            raise _not_calibrated()
        return self.limits[0].clone()

    @property
    def guarantee(self) -> str:
        """What this gate promises."""
        groups = len(set(self.groups or [0]))
        text = guarantee_of(self.error, self.confidence, self.lost, groups, self.unknown_index is not None)
        if self.is_calibrated and float(self.limits[0]) == math.inf:
            return f"{text} The calibration rows could not support that, so nothing is accepted."
        return text

    @property
    def is_calibrated(self) -> bool:
        return self.limits.numel() > 0

    @property
    def num_classes(self) -> int | None:
        """K, if the calibration or the `groups` tell it."""
        return len(self.class_rows) or len(self.groups or ()) or None

    @property
    def class_names(self) -> Sequence[str] | None:
        """A tuple with the name of each class, or None. It can be set at any time, and changes no decision."""
        return vars(self).get("class_names")

    @class_names.setter
    def class_names(self, names: Sequence[str] | None) -> None:
        names = checked_names(names, self.num_classes)
        check_one_order({"`class_names`": names, **indexes_given(self)})
        vars(self)["class_names"] = names

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments by name, less `class_names`, which files and pickles keep beside them."""
        given = super().arguments()
        if type(self).__init__ is AutoAccept.__init__:  # a subclass's own constructor may require them
            given.pop("class_names", None)
        return given

    def extra_repr(self) -> str:
        defaults = self.defaults()
        shown = [f"{name}={brief(value)}" for name, value in self.arguments().items() if value != defaults.get(name)]
        return ", ".join([*shown, "calibrated" if self.is_calibrated else "not calibrated"])

    def _warn_of_idle_groups(self) -> None:
        if self.groups is not None and self.lost is None:
            cause = Message(Argument("error"), " holds for all accepted rows together, and not for each group.")
            remedy = Message("For a promise to each, give ", Argument("lost"), " too. Otherwise leave out the groups.")
            warn(cause, remedy, kind="idle-groups")

    def _promises(self) -> dict[str, Any]:
        groups = None if self.groups is None else [int(group) for group in self.groups]
        return {name: getattr(self, name) for name in self._fixed} | {"groups": groups}

    def _keep(self, state: Mapping[str, Tensor], device: torch.device) -> None:
        """Replace all buffers at once."""
        with torch.inference_mode(False):  # an inference tensor could not be written to by a later load
            copies = {name: tensor.detach().to(device, copy=True) for name, tensor in state.items()}
            copies.pop("promises", None)  # they follow from the arguments
            vars(self)["_buffers"] = self._buffers | empty_state(self._promises(), device) | copies
            self._shortcut = shortcut_for(self.limits, self.inputs == "probs")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "AutoAccept":
        super()._apply(fn, recurse)
        with torch.inference_mode(False):
            self._shortcut = shortcut_for(self.limits, self.inputs == "probs")
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        self.notes.add_to(getattr(destination, "_metadata", {}).get(prefix[:-1], {}), self.limits)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, metadata: Any, *args: Any) -> None:
        """Take the state whole. Torch's own loading then finds the shapes that it expects, and reports the rest."""
        incoming = {name: state_dict[prefix + name] for name in FIELDS if prefix + name in state_dict}
        if incoming:
            check_state(incoming, self._promises(), self.num_classes)
            self._keep(incoming, incoming["limits"].device if self.limits.is_meta else self.limits.device)
            self.notes = Notes.found_in(metadata, incoming["limits"])
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        self._keep({name: getattr(self, name) for name in FIELDS}, self.limits.device)  # torch wrote to them again

    def __getstate__(self) -> dict[str, Any]:
        """The calibration is pickled as its `state_dict`, which every later release reads."""
        tensors = {name: self._buffers[name] for name in FIELDS}
        return super().__getstate__() | {"calibration": tensors, "notes": self.notes.as_data(), "_shortcut": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        tensors = state.pop("calibration")
        super().__setstate__(state | {"notes": Notes.from_data(state["notes"])})
        self._keep(tensors, tensors["limits"].device)


def bands_of_gate(gate: AutoAccept, num_classes: int) -> NamedBands:
    """The gate's groups, on the CPU. They keep the user's numbers."""
    if gate.groups is None:
        return NamedBands(torch.zeros(num_classes, dtype=torch.long, device="cpu"), ("All classes",))
    given, index = np.unique(gate.groups, return_inverse=True)
    if given.dtype == bool and len(given) == 2:
        return NamedBands(1 - torch.from_numpy(index), HEAD_AND_TAIL)
    return NamedBands(torch.from_numpy(index), tuple(f"Band {int(number)}" for number in given))


def terms_of(gate: AutoAccept, num_classes: int, seed: Seed) -> Terms:
    group_of_class = bands_of_gate(gate, num_classes).of_class
    return Terms(gate.error, gate.confidence, gate.lost, group_of_class, gate.inputs == "probs", int(seed))


def _share(name: str, value: Any, meaning: str) -> float | None:
    if value is None:
        return None
    try:
        return number(name, value, 0, 1, ends="()")
    except ConformalError as error:
        raise ConformalError(error.cause_message, f"It is the share of {meaning}.", kind=error.kind) from None


def _not_calibrated() -> RuntimeError:
    return RuntimeError("The gate is not calibrated. Call `gate.calibrate(logits, labels)` first.")
