"""Finding each batch's logits in an unchanged module, without a second pass if that can be avoided."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from tacp_torch.lightning.batches import forward_line, logits_in
from tacp_torch.lightning.losses import same_scores
from tacp_torch.lightning.trainer import LightningModule, has_forward
from tacp_torch.lightning.watching import FORWARD, Call, Seen, as_in_step, watch_of
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.batches import call_forward, item_of, outline, tensors_in
from tacp_torch.support.inputs import as_tensor, look_like_probs

Getter = Callable[[Any, Any, Any], Tensor]
"""A function of the module, the batch and what the step returned."""

SUPPLY_LOGITS = (
    'Return the logits from the step, as in `return {"loss": loss, "logits": logits}`, or pass '
    "`ConformalCallback(..., get_logits=lambda module, batch, outputs: ...)`."
)


class LogitFinder:
    """A loader's first batch in an epoch shows where the logits are, and later ones look only there."""

    source = "`get_logits`"  # where the last logits came from, in words
    ndim: int | None = None  # the logits' dimensions, once a batch has been read
    _labels: Sequence[Tensor] = ()
    _returns_softmax = False

    def __init__(self, predictor: ConformalPredictor, getters: Mapping[str, Getter | int | str]) -> None:
        self.predictor, self.getters, self.seen = predictor, getters, Seen()
        self.stated = "logits" in getters  # the user named them, by a getter or a key in the step's output
        self.doubts: set[str] = set()  # the warnings that are due
        self._watched: list[str] | None = [] if self.stated else None  # None is all of them

    def listen(self, module: LightningModule) -> None:
        self.seen = watch_of(module).start(module, self._watched, rankings=self.ndim is None)

    def get(self, name: str, module: LightningModule, batch: Any, outputs: Any) -> Tensor:
        """What the getter `get_{name}` gives."""
        getter = self.getters[name]
        if callable(getter):
            with as_in_step(module):
                return as_tensor(f"get_{name}(...)", getter(module, batch, outputs))
        for container in (outputs, batch) if isinstance(getter, str) else [outputs if name == "logits" else batch]:
            if (found := item_of(container, getter)) is not None:
                return as_tensor(f"get_{name}={getter!r}", found)
        raise ValueError(
            f"`get_{name}={getter!r}` found nothing: the step returned {outline(outputs)} for the batch "
            f"{outline(batch)}. Give a key of either, or a position: in the output for logits, and else in the batch."
        )

    def logits(self, module: LightningModule, batch: Any, outputs: Any, labels: Sequence[Tensor]) -> Tensor:
        """The logits of the step that has just run, given the tensors that may be their `labels`."""
        self._labels = labels
        if "logits" in self.getters:
            return self.get("logits", module, batch, outputs)
        returned = self._find(outputs)
        if returned is not None and self.ndim is None:
            self._check_returned(returned, outputs)
        if returned is not None and not self._returns_softmax:
            self.source, self._watched = "the step's output", []
            return returned
        sources = self._watched or _whole_model(module)
        calls = [(call, logits) for call, logits in self.fitting_calls() if call.source in sources]
        if len(calls) != 1:
            logits, calls = self._second_pass(module, batch, outputs)
            if len(calls) != 1:
                self.source, self._watched = "a second pass through `forward`", []
                return logits
        ((call, logits),) = calls
        self.source, self._watched = f"the step's call of `{call.source}`", [call.source]
        return logits

    def unlabelled(self, module: LightningModule, batch: Any, outputs: Any, ndim: int | None) -> Tensor:
        """A predict step's logits, for a predictor that was calibrated on `ndim` dimensions if that is known."""
        logits = self.logits(module, batch, outputs, [])
        self.seen, self.ndim = Seen(), logits.ndim
        ambiguous = logits.shape[1:].count(self.predictor.num_classes) > 1 and "logits" not in self.getters
        if ambiguous and logits.ndim != ndim:
            doubt = (
                f"The logits {outline(logits)} {'do' if ndim else 'may'} not have the calibrated shape, and two of "
                "their dimensions could be the classes. Return them as validation does, or pass `get_logits`."
            )
            if ndim is not None:
                raise ValueError(doubt)
            self.doubts.add(doubt)
        return logits

    def _find(self, output: Any) -> Any:
        return logits_in(output, self._labels, self.predictor.num_classes, self.predictor.inputs)

    def fitting_calls(self) -> list[tuple[Call, Tensor]]:
        return [(call, logits) for call in self.seen.calls if (logits := self._find(call.copy)) is not None]

    def _check_returned(self, returned: Tensor, outputs: Any) -> None:
        """Steps also return probabilities or sigmoids, on which thresholds for logits would be wrong."""
        self.stated, dim = bool(tensors_in(outputs, ("logits", "probs"))), self.predictor.class_dim
        if tensors_in(outputs, ("logits",)) or self.predictor.inputs == "probs" or returned.ndim <= dim:
            return
        own = [z for call, z in self.fitting_calls() if call.source == FORWARD and z.shape == returned.shape]
        if look_like_probs(returned.movedim(dim, -1)):
            self.stated, self._returns_softmax = False, True
        elif own and not any(same_scores(logits, returned, dim) for logits in own):
            self.doubts.add(
                "ConformalCallback took the tensor that the step returned for the logits, but `forward` gave other "
                f"values, for which the thresholds do not hold. {SUPPLY_LOGITS}"
            )

    def _second_pass(self, module: Any, batch: Any, outputs: Any) -> tuple[Tensor, list[tuple[Call, Tensor]]]:
        """The logits of `forward`, and the step's calls that can stand for it."""
        fitting, lost = self.fitting_calls(), f"ConformalCallback found no logits: the step returned {outline(outputs)}"
        if not has_forward(module):
            raise ValueError(f"{lost}, and {type(module).__name__} has no `forward`. {SUPPLY_LOGITS}")
        try:
            with as_in_step(module, None if fitting else ()) as again:
                output = call_forward(module, batch)
        except Exception as error:
            raise ValueError(f"{lost}, and `forward` failed on the batch {outline(batch)}. {SUPPLY_LOGITS}") from error
        logits = output if isinstance(output, Tensor) and output.is_floating_point() else self._find(output)
        if logits is None:
            raise ValueError(f"{lost}, and `forward` returned {outline(output)}. {SUPPLY_LOGITS}")

        # A child can stand for `forward` only if `forward` hands on that child's output untouched.
        sources = [c.source for c in again.calls if self._find(c.output) is logits and self._find(c.copy).equal(logits)]
        rivals = [(call, made) for call, made in fitting if call.source in sources]
        if rivals and not any(same_scores(made, logits) for _, made in rivals):
            raise ValueError(
                f"{lost}, and `forward` on the batch gives other values than the step computed, perhaps because the "
                f"step prepares its inputs. {SUPPLY_LOGITS} If the step hands its head the labels, pass "
                f"`{forward_line(batch)}`."
            )
        return logits, rivals


def _whole_model(module: LightningModule) -> list[str]:
    """`forward`, or else the children that hold all the parameters."""
    count = len(list(module.parameters()))
    children = [name for name, child in module.named_children() if len(list(child.parameters())) == count]
    return [FORWARD] if has_forward(module) else children
