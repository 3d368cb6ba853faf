"""Running many methods on the same splits, and keeping what each one showed."""

import copy
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from tqdm import tqdm

from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.methods import Candidate
from tacp_torch.comparison.names import OWN
from tacp_torch.comparison.notes import Note, Notebook
from tacp_torch.comparison.weighted import weighted_trials
from tacp_torch.longtail import head_classes
from tacp_torch.ops.draws import random_splits
from tacp_torch.ops.memory import chunks
from tacp_torch.predictor import ConformalPredictor, method_of
from tacp_torch.support.arguments import PerClass, one_of, per_class
from tacp_torch.support.headings import check_one_order, headings_of, names_among
from tacp_torch.support.inputs import as_labelled_rows, check_labels, check_values, look_like_probs
from tacp_torch.support.messages import Action, Argument, ConformalError, Message
from tacp_torch.support.rowwise import as_groups, as_weights, check_row_weights
from tacp_torch.support.warning import OutOfReachError, collected_warnings
from tacp_torch.trials import Pool
from tacp_torch.trials.results import TrialResult

ESTIMATED = (
    "No training counts were given, so class frequencies are estimated as the mean predicted probabilities of all "
    "rows. That uses no labels and treats calibration and test rows alike, so the guarantees hold."
)
_UNKNOWN_LEFT_OUT = "Any rows of unknown classes are left out, since the target mix has no share for them."
_LIKE_PROBABILITIES = Message(
    "The logits look like probabilities. If they are, pass ", Action("read-as-probs", '--probs or inputs="probs"'), "."
)
_WEIGHTS, _TARGET = Argument("weights"), Argument("target")


class Bench:
    """A pool of labelled rows and its half splits. What the data keep a method from doing collects in `notes`.

    With `weights` or a `target` mix, test rows count as they would in deployment. A target has no share for rows of
    unknown classes, so they are then left out.
    """

    def __init__(
        self,
        logits: Tensor,
        labels: Tensor,
        class_counts: PerClass | None,
        *,
        trials: int,
        seed: int,
        inputs: str,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
        group_names: Mapping[int, str] | None = None,
        target: PerClass | None = None,
        unknown_index: int | None = None,
    ) -> None:
        are_probs = one_of("inputs", inputs, "logits", "probs") == "probs"
        self.inputs, self.seed, self.unknown_index = inputs, seed, unknown_index
        self.group_names = group_names or {}

        counts, num_classes = None, None
        if class_counts is not None:
            counts = per_class("class_counts", class_counts)
            num_classes = len(counts)

        self.logits, self.labels, lead = as_labelled_rows(logits, labels, -1, num_classes)
        by_class = {"`logits`": logits, "`class_counts`": class_counts, "`target`": target}
        self.headings = {what: names_among(headings_of(each)) for what, each in by_class.items()}
        check_one_order(self.headings)
        self.weights = as_weights(weights, lead, self.logits)
        self.groups = as_groups(groups, lead, self.logits)
        if unknown_index is not None and weights is not None:
            cause = Message(_WEIGHTS, " cannot go with ", Argument("unknown_index"), " in a comparison.")
            raise ConformalError(cause, "Remove the unknown rows.", kind="conflict")
        drops_unknown_rows = unknown_index is not None and target is not None
        if drops_unknown_rows:
            self._keep_rows(self._is_known())
        self.rows, self.num_classes = self.logits.shape
        self.known_labels = self.labels[self._is_known()]
        self._check_rows(are_probs)

        self.target: list[float] | None = None
        if target is not None:
            self.target = per_class("target", target).tolist()
        self._importance = self._deployment()

        self.estimated = counts is None
        if counts is None:
            self.class_counts: list[float] = mean_probabilities(self.logits, are_probs).tolist()
        else:
            self.class_counts = counts.tolist()

        self.splits = random_splits(self.rows, trials=trials, seed=seed, device=self.logits.device)
        self._pool = Pool(self.logits, self.labels, seed=seed)

        self.notebook = Notebook()
        if self.estimated:
            self.notebook.say(ESTIMATED)
        if drops_unknown_rows:
            self.notebook.leave_out(_UNKNOWN_LEFT_OUT)
        if not are_probs and look_like_probs(self.logits):
            self.notebook.say(Note.saying(_LIKE_PROBABILITIES))
        self.is_absent = self.known_labels.bincount(minlength=self.num_classes).cpu() == 0  # bool [K]
        self._note_untested_share()

    def _note_untested_share(self) -> None:
        if self.target is None:
            return
        mix = torch.tensor(self.target, dtype=torch.float64, device="cpu")
        share = float(mix[self.is_absent].sum() / mix.sum())
        if share > 0:
            self.notebook.leave_out(
                f"Classes without rows make up {100 * share:.3g}% of the target mix. Every figure leaves them out."
            )

    def _is_known(self) -> Tensor:
        """Bool `[N]`: the rows whose class the model has."""
        if self.unknown_index is None:
            return torch.ones_like(self.labels, dtype=torch.bool)
        return self.labels != self.unknown_index

    def _keep_rows(self, kept: Tensor) -> None:
        self.logits, self.labels = self.logits[kept], self.labels[kept]
        if self.groups is not None:
            self.groups = self.groups[kept]

    def _check_rows(self, are_probs: bool) -> None:
        if self.rows < 2:
            cause = f"A split needs at least 2 rows, but there are {self.rows}."
            raise ConformalError(cause, "Pass the whole held-out set.", kind="few-rows")
        check_labels(self.known_labels, self.num_classes)
        is_narrow = self.logits.dtype.itemsize < 4
        check_values(self.logits.float() if is_narrow else self.logits, are_probs)
        check_row_weights(self.weights)

    @property
    def notes(self) -> list[str]:
        return self.notebook.notes

    def head(self, eta: float) -> Tensor:
        head = head_classes(self.class_counts, eta=eta)
        if head.all():
            given = Argument("eta", eta, f"{eta:g}", quoted=False)
            cause = Message("With ", given, f" all {len(head)} classes are in the head, and no tail is left.")
            raise ConformalError(cause, "Lower it.", kind="no-tail")
        return head

    def run(
        self, candidates: Sequence[Candidate], head: Tensor, *, yardstick: Candidate | None, progress: bool = False
    ) -> list[Entry]:
        """Measure each candidate, with a bar if `progress` and stderr is a terminal.

        One of ours whose promise is out of reach is left out with a note, and so is a user's that fails in any way.
        It raises if that befalls the `yardstick`, or if none is left.
        """
        entries, out_of_reach = [], []
        quiet = not (progress and sys.stderr is not None and sys.stderr.isatty())
        with tqdm(candidates, unit="method", leave=False, disable=quiet) as bar:
            for candidate in bar:
                if candidate.method == OWN:
                    entries += self._measure_own(candidate, head)
                    continue
                try:
                    entries.append(self.measure(candidate, head))
                except OutOfReachError:
                    out_of_reach.append(candidate.family)
                    if candidate is yardstick or len(out_of_reach) == len(candidates):
                        raise
        if out_of_reach:
            self.notebook.leave_out_of_reach(out_of_reach)
        if not entries:
            cause = " ".join(["No method could be measured.", *self.notebook.left_out])
            raise ConformalError(cause, kind="no-method") from self.notebook.first_error
        return entries

    def _measure_own(self, candidate: Candidate, head: Tensor) -> list[Entry]:
        """Its entry, or none. It reads the pool as ours do, with checks, so that the rows are not sorted again."""
        reader = copy.copy(candidate.predictor)
        reader.class_dim, reader.validate_args = -1, True
        try:
            entry = self.measure(candidate._replace(predictor=reader), head)
        except Exception as error:  # a user's `compute` may raise anything
            self.notebook.leave_out_own(", ".join(filter(None, (candidate.family, candidate.variant))), error)
            return []
        return [replace(entry, predictor=candidate.predictor)]

    def mean_size(self, candidate: Candidate, head: Tensor) -> float:
        """Of the candidate's sets, without any note. It is infinite if the promise is out of reach."""
        with collected_warnings():
            try:
                return float(self._trials(candidate.predictor, head).avg_size.cpu().double().mean())
            except OutOfReachError:
                return math.inf

    def measure(self, candidate: Candidate, head: Tensor) -> Entry:
        with collected_warnings() as messages:
            result = self._trials(candidate.predictor, head)
        for message in messages:
            self.notebook.warned(candidate.method, candidate.family, message)
        figures = {name: values.cpu().double() for name, values in result.as_dict().items()}
        figures = {name: values.reshape(len(values), -1).mean(-1) for name, values in figures.items()}  # over groups
        rows, rms = float(self.rows), result.summary().get("cov_gap_rms", (math.nan,))[0]
        if self._importance is not None:  # CovGapRMS subtracts the noise of rows that count alike
            rows, rms = float(self._importance.sum().square() / self._importance.square().sum()), math.nan
            figures["cov_gap_rms"].fill_(math.nan)
        # Within one pool a valid method's coverage averages at least 1 − α, and only the choice of splits is luck.
        # A split varies by its N/2 test rows and by the N/4 or more that set the threshold.
        luck = math.sqrt(result.alpha * (1 - result.alpha) * 6 / rows / len(self.splits))
        promised = float(figures["coverage"].mean())
        if len(self.known_labels) < self.rows and not method_of(candidate.predictor).thresholder.covers_unknown:
            promised = float(result.by_class[..., 1].sum() / result.by_class.sum())
        return Entry(
            **{**candidate._asdict(), "setting": dict(candidate.setting)},
            figures=figures,
            class_coverage=result.class_coverage.cpu().nanmean(0),
            under_covers=promised < 1 - result.alpha - 3 * luck,
            by_class=result.by_class.cpu().sum(0),
            cov_gap_rms=rms,
            group_coverage=self._by_group(result),
        )

    def _deployment(self) -> Tensor | None:
        """`[N]`: how much each row counts as a test row, or None if all count alike."""
        if self.target is None and self.weights is None:
            return None
        if self.weights is not None and self.target is not None:
            cause = Message(_WEIGHTS, " cannot go with ", _TARGET, ": no guarantee is known for both shifts.")
            raise ConformalError(cause, "Drop one.", kind="conflict")
        importance = self.weights
        if importance is None:
            if len(self.target or ()) != self.num_classes:
                cause = Message(_TARGET, f" must have an entry for each of the {self.num_classes} classes.")
                raise ConformalError(cause, kind="wrong-length")
            shares = torch.tensor(self.target, device=self.labels.device)
            importance = (shares / self.labels.bincount(minlength=self.num_classes))[self.labels]
        if not importance.any():
            remedy = Message("Check ", _WEIGHTS, " or ", _TARGET, " against the labels.")
            raise ConformalError("No row has any weight in deployment.", remedy, kind="no-weight")
        return (importance / importance.mean()).float()

    def _trials(self, predictor: ConformalPredictor, head: Tensor) -> TrialResult:
        if self._importance is None:
            return self._pool.run(predictor, self.splits, head=head, class_counts=self.class_counts, groups=self.groups)
        if predictor.scaling is not None:
            cause = Message(Argument("scaling"), " cannot be compared under ", _WEIGHTS, " or a ", _TARGET, ".")
            raise ConformalError(cause, "Leave it out.", kind="conflict")
        rows = self.logits, self.labels, self.splits, self._importance
        result = weighted_trials(predictor, *rows, weights=self.weights, groups=self.groups, seed=self.seed)
        counts = torch.tensor(self.class_counts, device=self.labels.device) if sum(self.class_counts) > 1.5 else None
        return replace(result, head=head.to(self.labels.device), class_counts=counts)

    def _by_group(self, result: TrialResult) -> dict[str, float] | None:
        if result.group_ids is None:
            return None
        names = [self.group_names.get(group, str(group)) for group in result.group_ids.tolist()]
        return dict(sorted(zip(names, result.group_coverage.nanmean(0).tolist(), strict=True)))


def mean_probabilities(values: Tensor, are_probs: bool) -> Tensor:
    """`[K]`: an estimate of the class frequencies that reads no labels and is the same in any order of the rows."""
    total = torch.zeros(values.shape[-1], dtype=torch.float64, device="cpu")
    for part in chunks(len(values), 16 * values.shape[-1]):
        rows = values[part].cpu().double()
        total += (rows if are_probs else rows.softmax(-1)).sum(0)
    return total / total.sum()
