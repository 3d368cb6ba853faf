"""One step's rows and labels, held against what the step itself scored.

Coverage looks right on almost any misread, so the step's own loss and rankings are the only evidence.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.lightning import signs
from tacp_torch.lightning.batches import forward_line, label_candidates, per_row
from tacp_torch.lightning.logits import SUPPLY_LOGITS, LogitFinder
from tacp_torch.lightning.losses import as_classes, flattened, locate, scored_rows, stands_for
from tacp_torch.lightning.watching import Loss, Seen
from tacp_torch.support.batches import LABEL_KEYS, outline, tensors_in
from tacp_torch.support.inputs import as_labelled_rows, as_rows
from tacp_torch.support.rowwise import as_groups, as_weights

_SUPPLY_LABELS = "Say what the labels are: `ConformalCallback(..., get_labels=lambda module, batch, outputs: ...)`."
_EXTRAS: dict[str, Any] = {"weights": as_weights, "groups": as_groups}


class Step(NamedTuple):
    """All that reading needs of a step. After a loader's first batch, gathering it does not wait for the device."""

    logits: Tensor
    candidates: dict[str, Tensor]  # what may be the labels, by where it is
    losses: list[Loss]
    extras: dict[str, Tensor]


class Reader(LogitFinder):
    """Reads one loader for one epoch."""

    label_source = ""  # where the last labels came from, in words
    left_out = False  # the step's loss has left out rows that would have counted
    _lacked_loss = False

    def __init__(self, predictor: Any, getters: Any, ignore_index: int | None, batch_size: int | None) -> None:
        super().__init__(predictor, getters)
        self.ignore_index, self.batch_size = ignore_index, batch_size
        self.unknown_index = predictor.unknown_index

    def take(self, module: Any, batch: Any, outputs: Any) -> Step:
        """What the step that has just run has given."""
        if "labels" in self.getters:
            found = {"`get_labels`": self.get("labels", module, batch, outputs)}
        else:
            found = label_candidates(outputs, "outputs") or label_candidates(batch, "batch")
        logits = self.logits(module, batch, outputs, _likely(found))
        if self.ndim is None:
            self._check_shape(logits, found)
        return Step(logits, found, self.seen.losses, self.extras(module, batch, outputs, logits))

    def read(self, module: Any, batch: Any, step: Step, classes: int | None) -> tuple[Tensor, dict[str, Any], Tensor]:
        """The step's rows `[N, K]`, their labels and extras, and which of them count, in the shape that N stands for.

        The logits must have `classes` columns if that is known. Without the `batch`, no signs in it are looked for.
        """
        values, shape = as_rows(step.logits, self.predictor.class_dim, classes)
        losses = [loss for loss in flattened(step.losses, values.device) if loss.values.shape[1] == values.shape[1]]
        if len(losses) > 1:  # those on other values belong to auxiliary heads
            whole = [loss for loss in losses if torch.equal(loss.values, values)]  # far cheaper than a search
            losses = whole or [loss for loss in losses if locate(loss, values) is not None] or losses
        options = self._label_options(step.candidates, step.logits, shape)
        if not options and self.unknown_index is None:  # a loss is never given the rows of unknown classes
            options = _labels_of(losses, values)
        if not options:
            for misfit in _likely(step.candidates):
                as_labelled_rows(step.logits, misfit, self.predictor.class_dim, classes)  # which says what is wrong
            raise ValueError(
                f"ConformalCallback found no labels in the batch {outline(batch)}. It looks at the items after the "
                f"first of a tuple, at the keys {', '.join(LABEL_KEYS)}, and without `unknown_index` at the "
                f"step's loss. {_SUPPLY_LABELS}"
            )

        labels, kept, vouched = self._choose(options, values, losses, batch)
        ranked = [r for r in self.seen.ranked if not any(r is item for item in tensors_in(batch).values())]
        self._lacked_loss = self._lacked_loss or (not losses and bool(kept.any()))
        if self._lacked_loss and self.left_out:
            self._object("The step's loss leaves out rows, but some batches have no loss.", signs.leave_out())
        counted = kept if self.unknown_index is None else kept | (labels == self.unknown_index)
        if self.left_out and self.unknown_index is not None:
            cause = "The step's loss leaves out rows, so it is unclear which rows of unknown classes count."
            self._object(cause, signs.leave_out())
        if self.ndim is None:
            self._check_labels(module, batch, step.logits, labels)
        if not vouched:
            most = max((r.numel() // values.shape[1] for r in ranked if values.shape[1] in r.shape[1:]), default=None)
            self._check_rows(module, batch, labels[kept], counted.view(shape), most, bool(losses))
        if self.ndim is None and not self.stated:
            self._check_logits(module, step.logits, labels, kept, losses, ranked)
        self.seen, self.ndim = Seen(), step.logits.ndim
        return values, {"labels": labels, **step.extras}, counted.view(shape)

    def extras(self, module: Any, batch: Any, outputs: Any, logits: Tensor) -> dict[str, Any]:
        """The weights and groups of the rows of `logits`, where they have getters."""
        found, shape = {}, logits.movedim(self.predictor.class_dim, -1).shape[:-1]
        for name, convert in _EXTRAS.items():
            if name in self.getters:
                given = self.get(name, module, batch, outputs)
                column = per_row(given, shape)
                found[name] = convert(given if column is None else column.view(shape), shape, logits).view(shape)
        return found

    def _check_shape(self, logits: Tensor, found: dict[str, Tensor]) -> None:
        class_dim = self.predictor.class_dim
        if logits.ndim == 1 or (logits.shape[1:2] == (1,) and (logits.ndim == 2 or class_dim == 1)):
            raise ValueError(
                f"The model gives one logit z, {outline(logits)}, but a set needs two columns. Pass `get_logits=lambda "
                f"module, batch, outputs: torch.stack([0 * (z := module(batch[0])), z], {class_dim})`, and serve "
                f"`predictor(torch.stack([0 * z, z], {class_dim}))`. For a probability z, stack `[1 - z, z]` and "
                'build the predictor with `inputs="probs"`.'
            )
        elsewhere = logits.ndim > 2 and class_dim % logits.ndim != 1
        if elsewhere and any(torch.equal(loss.values.to(logits), logits) for loss in self.seen.losses):
            raise ValueError(
                f"The step's loss takes the classes from dimension 1 of the logits {outline(logits)}. Build the "
                "predictor with `class_dim=1`."
            )
        sizes, rows = {y.numel() for y in _likely(found)}, logits.numel() // logits.size(class_dim)
        if logits.ndim > 2 and sizes and sizes <= set(logits.shape[:2]) - {rows}:
            raise ValueError(
                f"The logits {outline(logits)} from {self.source} have several rows for each of {max(sizes)} labels, "
                f"as of experts, views or layers. Take the output that you serve, such as their mean. {SUPPLY_LOGITS}"
            )

    def _check_labels(self, module: Any, batch: Any, logits: Tensor, labels: Tensor) -> None:
        """Look for labels that are repeated, or that the logits have seen."""
        if examples := signs.repeated_examples(batch, labels, self.batch_size if logits.ndim == 2 else None):
            self._object(
                f"The step gives {len(labels)} rows for {examples} examples, whose labels it repeats.",
                "Average each example's copies as you will in serving, and pass that and one label for each example "
                "as `get_logits` and `get_labels`.",
            )
        calls = self.seen.calls if logits.ndim == 2 and "logits" not in self.getters else []
        if any(signs.has_margin(module, call, logits, labels) for call in calls):
            raise ValueError(
                f"The logits from {self.source} depend on the labels, as a margin head's do, so serving never gives "
                f"them. Pass `ConformalCallback(..., {forward_line(batch)})`. If `forward` cannot do without labels, "
                "let that getter compute the head's scaled cosines, as you will in serving."
            )

    def _label_options(self, found: dict[str, Tensor], logits: Tensor, shape: torch.Size) -> dict[str, Tensor]:
        """The candidates that give each row a class, as int64 `[N]`."""
        options = {}
        for place, y in found.items():
            whole = not y.is_floating_point() or (len(found) == 1 and torch.equal(y, y.round()))
            if whole and (labels := per_row(y, shape)) is not None:
                options[place] = labels
        for place, y in found.items() if options else ():  # one-hot labels are a rival to an index or a domain
            if y.shape == logits.shape and (hot := as_classes(self._rows(y))) is not None:
                options[place] = hot
        return {place: labels.to(logits.device, torch.long) for place, labels in options.items()}

    def _choose(
        self, options: dict[str, Tensor], values: Tensor, losses: list[Loss], batch: Any
    ) -> tuple[Tensor, Tensor, bool]:
        """The labels, the rows that count, and whether one loss vouches for just those rows."""
        agreeing: dict[str, list[tuple[Loss, Tensor]]] = {}
        for place, labels in options.items():
            for loss in losses:
                if (rows := scored_rows(loss, values, labels, self._labelled(labels))) is not None:
                    agreeing.setdefault(place, []).append((loss, rows))
        self.label_source, *rivals = agreeing or options
        labels, scored = options[self.label_source], agreeing.get(self.label_source, [])
        labelled, given = self._labelled(labels), "labels" in self.getters
        kept = torch.stack([rows for _, rows in scored]).any(0) if scored else labelled
        if any(not torch.equal(options[place][kept], labels[kept]) for place in rivals):
            places = " and ".join([self.label_source, *rivals])
            raise ValueError(f"ConformalCallback cannot tell which of {places} holds the labels. {_SUPPLY_LABELS}")
        if not scored and not given:
            signs.check_shifted(batch, labels, labelled)

        covering = [loss for loss, rows in scored if torch.equal(rows, kept)]
        if (scored or not losses) and torch.equal(kept, labelled):
            return labels, kept, any(loss.reduced for loss in covering)
        if covering and signs.mined(values[labelled], labels[labelled], kept[labelled]):
            cause = "The step's loss scores only its hardest or its easiest rows, which are no fair sample."
            self._object(cause, "Pass both `get_logits` and `get_labels`, for all the rows that you validate.")
            return labels, labelled, True
        if covering and self.ignore_index is not None:
            self.left_out = True
            return labels, kept, True
        if not scored and (len(losses[0].labels) == len(labels) or locate(losses[0], values) is not None):
            cause = f"The step's loss has other labels than {self.label_source}, as if the step remapped them."
            self._object(cause, _SUPPLY_LABELS, given)
        else:
            counts = " and ".join(str(int((loss.labels != loss.ignore_index).sum())) for loss in losses[:4])
            cause = f"The step's loss scores {counts} rows, but ConformalCallback read {int(labelled.sum())}."
            self._object(cause, signs.leave_out(), given and not labelled.all())
        return labels, labelled, True

    def _check_rows(
        self, module: Any, batch: Any, labels: Tensor, counted: Tensor, ranked: int | None, has_loss: bool
    ) -> None:
        """Look for `counted` rows that should not be. `labels` are the known ones; the step has `ranked` so many."""
        shape, all_count = counted.shape, bool(counted.all())
        if all_count and (line := signs.other_splits(batch, shape, ranked)):
            self._object("The batch marks only some of its rows as those to validate.", signs.leave_out(line))
        elif has_loss:
            self.doubts.update(signs.unseen_masks(batch, shape) if all_count else ())
        elif ranked is not None and ranked < len(labels):
            self._object(f"The step ranks {ranked} rows, but ConformalCallback read {len(labels)}.", signs.leave_out())
        elif self.ignore_index == -100 and (ignored := signs.ignored_label(module, labels)):
            name, label = ignored
            remedy = f"Pass `ConformalCallback(..., ignore_index={label})` to leave them out, or None to count them."
            self._object(f"`{name}.ignore_index` is {label}, but some rows have that label.", remedy)

    def _check_logits(
        self, module: Any, logits: Tensor, labels: Tensor, kept: Tensor, losses: list[Loss], ranked: list[Tensor]
    ) -> None:
        """Look for other columns or values that the step scores or ranks in place of `logits`."""
        values = self._rows(logits)
        count, classes = values.shape
        if not losses and not any(classes in r.shape[1:] for r in ranked) and self.predictor.num_classes != classes:
            others = flattened(self.seen.losses, values.device)
            widths = [self._rows(z).shape[1] for _, z in self.fitting_calls()[-1:] if z.shape != logits.shape]
            widths += [loss.values.shape[1] for loss in others if torch.equal(loss.labels, labels)]
            widths += [r.shape[1] for r in ranked if r.shape[:-1] == (count,)]
            if isinstance(told := getattr(module, "num_classes", None), int):  # which may not count a background
                widths = [] if classes - told in (0, 1) else [told]
            if widths:
                raise ValueError(
                    f"The {outline(logits)} from {self.source} seem to be features: the step works with {widths[-1]} "
                    f"columns or classes, and never scores these. A set needs a score for each class. {SUPPLY_LOGITS}"
                )
        used = [self._rows(r) for r in ranked if r.shape in (logits.shape, (int(kept.sum()), classes))]
        if not used and all(locate(loss, values) is None for loss in losses):
            used = [loss.values for loss in losses]
        if used and not any(stands_for(z, values if len(z) == count else values[kept], labels[kept]) for z in used):
            self.doubts.add(
                f"ConformalCallback took the logits from {self.source}, but the step validates other values, as from "
                "averaged weights, an adjustment or prepared inputs. The thresholds hold only for the logits that "
                f"were taken. Say which you will serve. {SUPPLY_LOGITS}"
            )

    def _rows(self, tensor: Tensor) -> Tensor:
        return tensor if tensor.ndim == 2 else as_rows(tensor, self.predictor.class_dim, None)[0]

    def _labelled(self, labels: Tensor) -> Tensor:
        """Bool `[N]`: the rows that a loss could score."""
        labelled = torch.ones_like(labels, dtype=torch.bool)
        for index in {self.ignore_index, self.unknown_index} - {None}:
            labelled &= labels != index
        return labelled

    def _object(self, cause: str, remedy: str, settled: bool = False) -> None:
        """Stop, unless the user's getters have settled the matter. Then the run goes on with a warning."""
        if not settled and not self.getters.keys() >= {"logits", "labels"}:
            raise ValueError(f"{cause} {remedy}")
        self.doubts.add(f"{cause} What the getters give was used. If that is not what you mean: {remedy}")


def _likely(candidates: dict[str, Tensor]) -> list[Tensor]:
    return [y for y in candidates.values() if not y.is_floating_point()] or list(candidates.values())


def _labels_of(losses: list[Loss], values: Tensor) -> dict[str, Tensor]:
    """The labels `[N]` that each loss on `values` `[N, K]` gives to those rows."""
    found: dict[str, Tensor] = {}
    for loss in losses:
        if (places := locate(loss, values)) is not None:
            labels = places.new_full((len(values),), loss.ignore_index).index_copy(0, places, loss.labels)
            found[f"its loss {len(found) + 1}" if found else "the step's loss"] = labels
    return found
