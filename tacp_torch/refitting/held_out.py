"""The held-out rows, of which a bounded random sample is kept."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tacp_torch.engine.diagnostics.numbering import misnumbered
from tacp_torch.ops.draws import Stream, keys
from tacp_torch.ops.placement import full_precision, widest_float
from tacp_torch.ops.twins import Marks, count_twins, spread_of
from tacp_torch.refitting.processes import Processes
from tacp_torch.refitting.tap import Tap
from tacp_torch.support.inputs import working_dtype
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.warning import warn

_FEWEST_ROWS = 30
_LOGITS_KEPT = 2**23  # for each layer of the blend


class HeldOut(NamedTuple):
    features: Tensor  # [n, D], in random order
    labels: Tensor  # [n]
    examples: Tensor  # [n]: a number that the rows of one example share


class _Drawn(NamedTuple):
    draws: Tensor
    features: Tensor
    labels: Tensor
    examples: Tensor


def read_held_out(tap: Tap, loader: Iterable[Any], processes: Processes) -> HeldOut:
    """The same sample in every process. Afterwards `tap` knows its layer."""
    with processes.failing_together():
        pieces, counts, feature_sum = _read(tap, loader, processes)
    names = [name for name in processes.gather(tap.names[tap.layer] if pieces else None) if name is not None]
    if not names:
        raise nothing_in("held_out")
    tap.keep_only(names[0])

    if not processes.has_own_rows(counts, feature_sum):
        pieces, counts = [], torch.zeros_like(counts)
    own = [field.cpu() for field in _thinned(pieces, tap.layer.out_features)] if pieces else None
    samples, totals = zip(*processes.gather((own, int(counts.sum()))), strict=True)
    if sum(totals) < _FEWEST_ROWS:
        cause = Message(Argument("held_out"), f" has {sum(totals)} labelled rows, and the fit needs {_FEWEST_ROWS}.")
        raise ConformalError(cause, "Give it about 400 rows that the model was not trained on.", kind="few-rows")
    sample = _thinned([_Drawn(*fields) for fields in samples if fields is not None], tap.layer.out_features)
    device = tap.layer.weight.device
    return HeldOut(sample.features.to(device), sample.labels.to(device), sample.examples)


def nothing_in(argument: str) -> ConformalError:
    return ConformalError(
        Message(Argument(argument), " gave no labelled rows. It is empty, all ignored, or an iterator that is spent."),
        "Pass a DataLoader or a list of batches, or make the generator anew.",
        kind="no-rows",
    )


def warn_of_other_numbers(rows: HeldOut, centre: Tensor, means: Tensor) -> None:
    """The fit would learn labels that are shifted against the training rows' class `means`, and report a gain."""
    likeness = (rows.features - centre) @ normalize(means, dim=-1).T
    finding = misnumbered(likeness / likeness.std().clamp(min=1e-30), rows.labels, are_probs=False)
    if finding is not None:
        cause = Message("In ", Argument("held_out"), ", ", finding.cause_message.in_lower_case())
        warn(cause, "The new layer would follow those labels. Number them as the training rows are.", kind=finding.kind)


def _read(tap: Tap, loader: Iterable[Any], processes: Processes) -> tuple[list[_Drawn], Tensor, Tensor]:
    """Pieces that hold the sample; and of all rows, the counts by class and the features' sum."""
    pieces: list[_Drawn] = []
    counts = feature_sum = torch.zeros((), dtype=torch.long, device="cpu")
    seen = waiting = 0
    for features, labels, examples in tap.rows("held_out", loader):
        num_classes = tap.layer.out_features
        counts = counts + labels.bincount(minlength=num_classes)
        feature_sum = feature_sum + features.sum(0, dtype=widest_float(features))
        places = torch.arange(seen, seen + len(labels), device=labels.device)
        draws = keys(places * num_classes + labels, 0, Stream.SAMPLE)
        copied = features.to(working_dtype(tap.layer.weight), copy=True)
        pieces.append(_Drawn(draws, copied, labels.clone(), examples * processes.count + processes.rank))
        seen, waiting = seen + len(labels), waiting + len(labels)
        if waiting > _most_rows(num_classes) or len(pieces) > 256:
            pieces, waiting = [_thinned(pieces, num_classes)], 0
    return pieces, counts, feature_sum


def _most_rows(num_classes: int) -> int:
    return min(max(_LOGITS_KEPT // num_classes, 400), 4096)


def _thinned(pieces: list[_Drawn], num_classes: int) -> _Drawn:
    """The rows with the smallest draws, in their order."""
    joined = _Drawn(*(torch.cat(fields) for fields in zip(*pieces, strict=True)))
    kept = joined.draws.argsort(stable=True)[: _most_rows(num_classes)]
    return _Drawn(*(field[kept] for field in joined))


class Overlap:
    """Counts how often some of the held-out rows come by in training.

    Attributes:
        twins: For each row that is watched.
    """

    def __init__(self, held_out: HeldOut) -> None:
        features, labels = held_out.features[:256], held_out.labels[:256]
        self.columns = features.var(0).topk(min(32, features.shape[1])).indices
        self.centre, self.spread = features[:, self.columns].mean(0), spread_of(features[:, self.columns])
        self.watched = self._marks(features, labels)
        self.twins = torch.zeros_like(labels)

    def _marks(self, features: Tensor, labels: Tensor) -> Marks:
        return Marks((features[:, self.columns].to(self.centre.dtype) - self.centre) / self.spread, labels)

    def add(self, features: Tensor, labels: Tensor) -> None:
        with full_precision(features):
            self.twins += count_twins(self.watched, self._marks(features, labels), tolerance=0.01)

    def check(self) -> None:
        """Repeats that are natural to the data bring at most 1/e of the rows by exactly once."""
        if (self.twins == 1).float().mean() > 2 / 3:
            warn(
                Message("Most rows of ", Argument("held_out"), " are in ", Argument("train"), " too."),
                "The fit then trusts the classes' means too much, and its report flatters it. Hold out other rows.",
                kind="held-out-trains",
            )
