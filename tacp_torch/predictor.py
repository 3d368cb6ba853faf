"""The conformal predictor: calibrate it once, then turn logits into sets."""

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from tacp_torch.engine.calibrating import at_another_alpha, calibrate
from tacp_torch.engine.combinations import check_options, check_parts
from tacp_torch.engine.diagnostics.feedback import picked_since
from tacp_torch.engine.diagnostics.row_summary import row_summary
from tacp_torch.engine.fitting.accumulator import Accumulator
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.labelled import as_labelled
from tacp_torch.engine.fitting.scaled import with_scaling
from tacp_torch.engine.grid import Grid
from tacp_torch.engine.guarantee import guarantee_of, promises_of
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.outputs import p_values_of, probabilities_of, scores_of
from tacp_torch.engine.rules.rule import Batch
from tacp_torch.engine.rules.server import Server
from tacp_torch.engine.storage.buffers import Storage
from tacp_torch.engine.storage.description import Description
from tacp_torch.engine.storage.notes import Notes
from tacp_torch.longtail import frequency_bands
from tacp_torch.metrics.band_summary import BandSummary, ByClass, band_table, summarise_bands
from tacp_torch.metrics.bands import bands_of
from tacp_torch.ops.draws import checked_seed, fresh_draws, seed_from
from tacp_torch.ops.placement import can_check
from tacp_torch.penalties import Penalty
from tacp_torch.quantiles import CoverageFloor, PartialPooling, Quantile, Standard
from tacp_torch.saving import save
from tacp_torch.scaling import ClassScaling
from tacp_torch.scores import PAS, Score
from tacp_torch.support.arguments import PerClass, check_class_dim, integer, miscoverage, number, one_of
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.headings import Names, check_one_order, names_among
from tacp_torch.support.inputs import (
    as_mask,
    as_rows,
    as_tensor,
    check_special_labels,
    check_trials_have,
    labelled_rows,
)
from tacp_torch.support.messages import Message
from tacp_torch.support.named_columns import check_new_columns, checked_headings, headings_to_keep
from tacp_torch.support.part import Part, indexes_given, moved_to, override_argument, replica
from tacp_torch.support.warning import warn


class ConformalPredictor(Part):
    """A score, an optional rank penalty and a quantile, which together map logits to prediction sets.

    The predictor moves itself to the device of the logits it is given. It works in float32, or in float64 if it
    was calibrated on float64.

    Args:
        quantile: `Standard()` by default.
        alpha: The share of misses allowed.
        confidence: By default coverage is 1 − α on average over calibration sets, and about half of them fall short.
            With 0.95, thresholds are raised so that 95% of them reach it.
        tuning: "holdout" tunes on a random half of the calibration rows and takes the quantile on the rest, which
            keeps the guarantee exact. "reuse", the paper's protocol, does both on all rows: gaps are smaller and
            the guarantee is approximate.
        size_budget: Admit only settings whose sets, on the tuning rows, are on average at most this many times
            the size of the unadjusted score's.
        aim: What tuning minimises: "head-tail" (the gap between them), "class" (CovGap) or "size". By default it is
            size for the `lam` of RAPS and SAPS, the head-tail gap if TACP is tuned, and otherwise CovGap.
        inputs: "logits", or "probs" for probabilities.
        class_dim: The dimension of the logits, and so of the sets, that runs over classes.
        allow_empty: If false, an empty set gets the most likely label, and any that tie with it. If more than
            `max_size` tie, it gets those with the lowest class indices.
        validate_args: Check values and warn about the data. If false, a prediction never waits for the device,
            and a row with a NaN gets the full set.
        seed: For calibration's draws and inner splits.
        class_names: What the classes are called, in the order of the logits. They are saved with the predictor.
            A data frame is refused if its columns come in another order than these, or than at calibration.
        scaling: A `ClassScaling`, which is applied before the score. Unless you have fitted it, each calibration fits
            it on some of its rows and calibrates on the others.
        unknown_index: The label of rows whose class the model lacks. No set holds it. `Standard` and `CoverageFloor`
            then cover 1 − α of all rows, these included; other quantiles keep their promise for the known classes.
        max_size: Only so many of a row's labels, those with the lowest scores before any penalty, can be in its set.
            The guarantee is unchanged. If this or `unknown_index` puts it out of reach, calibration raises an
            `OutOfReachError`.

    >>> from tacp_torch import LAC
    >>> probs = torch.tensor([[0.7, 0.2, 0.1]] * 9)
    >>> predictor = ConformalPredictor(LAC(), inputs="probs").calibrate(probs, torch.tensor([0] * 8 + [1]))
    >>> predictor(torch.tensor([0.1, 0.3, 0.6]))
    tensor([False,  True,  True])
    """

    aim: str | None = None
    confidence: float | None = None
    unknown_index: int | None = None
    max_size: int | None = None
    size_budget: float | None
    _fixed = ("alpha", "confidence", "tuning", "size_budget", "aim", "inputs", "unknown_index", "max_size")
    _added: ClassVar = {"aim": 2, "confidence": 2, "scaling": 3, "unknown_index": 3, "max_size": 3}
    _mutable = ("class_dim", "allow_empty", "validate_args", "seed", "class_names")

    def __init__(
        self,
        score: Score,
        penalty: Penalty | None = None,
        quantile: Quantile | None = None,
        *,
        alpha: float = 0.1,
        confidence: float | None = None,
        tuning: Literal["holdout", "reuse"] = "holdout",
        size_budget: float | None = None,
        aim: Literal["class", "head-tail", "size"] | None = None,
        inputs: Literal["logits", "probs"] = "logits",
        class_dim: int = -1,
        allow_empty: bool = True,
        validate_args: bool = True,
        seed: int = 0,
        class_names: Sequence[str] | None = None,
        scaling: ClassScaling | None = None,
        unknown_index: int | None = None,
        max_size: int | None = None,
    ) -> None:
        super().__init__()
        check_parts(score, penalty, quantile, scaling)
        check_class_dim(class_dim)
        self.score = score
        self.penalty = penalty
        self.quantile = Standard() if quantile is None else quantile
        self.scaling = scaling
        self.alpha = miscoverage(alpha)
        self.tuning = one_of("tuning", tuning, "holdout", "reuse")
        self.inputs = one_of("inputs", inputs, "logits", "probs")
        self.class_dim = class_dim
        self.allow_empty = bool(allow_empty)
        self.validate_args = bool(validate_args)
        self.seed = checked_seed(seed)

        self.unknown_index = self.max_size = self.confidence = self.size_budget = self.aim = None
        if unknown_index is not None:
            self.unknown_index = integer("unknown_index", unknown_index, -math.inf)
        if max_size is not None:
            self.max_size = integer("max_size", max_size, 1)
        if confidence is not None:
            self.confidence = number("confidence", confidence, 0, 1, ends="()")
        if size_budget is not None:
            self.size_budget = number("size_budget", size_budget, ends="(]")
        if aim is not None:
            self.aim = one_of("aim", aim, "class", "head-tail", "size")

        self.calibration = Storage()
        _bind(self)
        self.class_names = class_names
        check_options(method_of(self), self.aim)

    def calibrate(
        self,
        logits: Tensor,
        labels: Tensor,
        *,
        u: Tensor | None = None,
        mask: Tensor | None = None,
        generator: torch.Generator | None = None,
        ignore_index: int | None = None,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> "ConformalPredictor":
        """Tune and set the thresholds on `logits` `[N, K]` and `labels` `[N]`, and return the predictor.

        Args:
            u: One uniform draw per row. By default they are seeded.
            mask: Bool `[T, N]`, to calibrate T trials at once. Thresholds and sets then have T in front.
            generator: Seeds the draws and inner splits, in place of `seed`.
            ignore_index: Rows with this label are left out.
            weights: For inputs that will shift: each row's likelihood in deployment over that in calibration, up to
                a common factor. Prediction then needs the new rows' weights, on the same scale.
            groups: An integer for each row, such as its site. The method is calibrated within each group, and
                prediction needs the new rows' groups.
        """
        classes = self.calibration.built_for
        rows, lead = as_labelled(logits, labels, u, weights, groups, self.class_dim, classes, self.validate_args)
        checked_names(self.class_names, rows.values.shape[-1])
        headings = checked_headings(self, logits)
        check_special_labels(ignore_index, self.unknown_index)
        kept = labelled_rows(rows.labels, ignore_index)
        method = method_of(moved_to(self, rows.values.device))
        accumulator = Accumulator(method, seed_from(generator, self.seed))
        accumulator.add(method, rows.select(kept))
        data, batched = accumulator.scores(method), False
        if mask is not None:
            batched = as_tensor("mask", mask).ndim > len(lead)
            mask = as_mask("mask", mask, lead, data.u.device)[:, kept]
            if self.validate_args:
                check_trials_have("mask", mask, "calibration")
        if mask is None:
            warn_of_picked_labels(self, data)
        calibrate_predictor(self, data, mask, batched=batched, headings=headings)
        return self

    def forward(
        self,
        logits: Tensor,
        u: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> Tensor:
        """The sets, as bool in the shape of `logits`.

        Args:
            u: One uniform draw per example. By default they are fresh, from `generator` or torch's own.
            weights, groups: One for each example, if and only if the calibration rows had them.
        """
        logits = as_logits(self, logits)
        server = self._server_for(logits)
        batch = server.reshape(logits, self.class_dim, u, weights, groups)
        checked = self.validate_args and server.check(batch)
        if server.seal.is_broken:  # the check found other thresholds in the buffers
            server = self._server_for(logits)
        sets = server.sets(batch, generator, bool(self.allow_empty), checked)
        return server.restore(sets, logits, self.class_dim)

    def scores(
        self,
        logits: Tensor,
        u: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> Tensor:
        """The penalised scores under the tuned values, in the units of `thresholds`."""
        logits = as_logits(self, logits)
        server, batch = self._checked_batch(logits, u, weights, groups, weighs=False)
        scores = server.floats(partial(scores_of, server.calibration), server.with_draws(batch, generator))
        return server.restore(scores, logits, self.class_dim)

    def probabilities(self, logits: Tensor, *, groups: Tensor | None = None) -> Tensor:
        """The probabilities that the score sees, after any `scaling` and temperature, in the shape of `logits`."""
        logits = as_logits(self, logits)
        server, batch = self._checked_batch(logits, None, None, groups, weighs=False)
        probs = server.floats(partial(probabilities_of, server), batch)
        return server.restore(probs, logits, self.class_dim)

    def p_values(
        self,
        logits: Tensor,
        u: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
        smoothed: bool = False,
    ) -> Tensor:
        """Each label's conformal p-value, (1 + the calibration scores at least as large) / (n + 1).

        Those scores are of the label's own group under `PartitionWise`, and class under `Classwise`. With the
        same `u`, the set at any alpha is `p_values > alpha`, before `allow_empty=False` fills it. The other quantiles
        have no p-values. They ignore `confidence`.

        Args:
            smoothed: Count the scores that tie with the label's, and the label itself, only by a fresh uniform
                share. A true label's p-value is then exactly uniform, even with ties or few rows.
        """
        logits = as_logits(self, logits)
        server, batch = self._checked_batch(logits, u, weights, groups, weighs=True)
        batch = server.with_draws(batch, generator)
        if smoothed:
            batch.ties = fresh_draws(batch.values, server.dtype, generator)
        ordered = self.calibration.ordered(server.calibration).to(logits.device)
        p_values = server.floats(partial(p_values_of, server.calibration, ordered), batch)
        return server.restore(p_values, logits, self.class_dim)

    def sets_at(
        self,
        logits: Tensor,
        alphas: Sequence[float],
        u: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> Tensor:
        """The sets at each of `alphas`, stacked in front. They share one draw and the tuned values."""
        if not hasattr(alphas, "__len__") or not len(alphas):
            raise ValueError(f"`alphas` must list at least one alpha, such as [0.05, 0.1], but got {alphas!r}.")
        if u is None:
            values, lead = as_rows(as_logits(self, logits), self.class_dim, self.num_classes)
            u = fresh_draws(values, self._server().dtype, generator).view(lead)
        return torch.stack([self.with_alpha(alpha)(logits, u, weights=weights, groups=groups) for alpha in alphas])

    def with_alpha(self, alpha: float) -> "ConformalPredictor":
        """A copy whose thresholds are taken at `alpha`, on the same rows and under the same tuned values."""
        server, other = self._server(), replica(self)
        override_argument(other, "alpha", miscoverage(alpha))
        _bind(other)
        calibration = at_another_alpha(method_of(other), server.calibration)
        other.calibration.keep(calibration, bool(server.trial_shape), self.calibration.notes)
        return other

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the predictor, atomically and without pickled code, for `tacp_torch.load`."""
        save(self, path)

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments by name, less `class_names`, which files and pickles keep beside them."""
        given = super().arguments()
        if type(self).__init__ is ConformalPredictor.__init__:  # a subclass's own constructor may require them
            given.pop("class_names", None)
        return given

    @property
    def class_names(self) -> Sequence[str] | None:
        """A tuple with the name of each class, or None. It can be set at any time, and changes no set."""
        return vars(self).get("class_names")

    @class_names.setter
    def class_names(self, names: Sequence[str] | None) -> None:
        names = checked_names(names, self.num_classes)
        check_one_order({"`class_names`": names, **indexes_given(self)})
        check_one_order({"the calibration rows": names_among(self.calibration.notes.headings), "`class_names`": names})
        vars(self)["class_names"] = names

    @property
    def guarantee(self) -> str:
        """What this very combination promises, and whether exactly or approximately."""
        return str(guarantee_message(self))

    @property
    def head(self) -> Tensor | None:
        """Bool `[K]`: a copy of the quantile's head or else the penalty's, or None if neither has one."""
        heads = (part.head for part in (self.quantile, self.penalty) if part is not None)
        return next((head.clone() for head in heads if head is not None), None)

    @property
    def class_counts(self) -> tuple[float, ...] | None:
        """The training counts, if a part was given them."""
        return method_of(self).class_counts()

    @property
    def is_calibrated(self) -> bool:
        return self.calibration.num_classes is not None

    @property
    def num_classes(self) -> int | None:
        """K, if the calibration or a part tells it."""
        return self.calibration.num_classes or self.calibration.built_for

    @property
    def thresholds(self) -> Tensor:
        """`[K]`, in the score's published units. It is a copy, and rounder than what sets use.

        Trials and then `group_ids` add dimensions in front. With weights, it is for a row of the mean weight.
        """
        server = self._server()
        return server.by_class(server.calibration.thresholds.values) + self.score.offset

    @property
    def max_ranks(self) -> Tensor:
        """Int64, shaped like `thresholds`: the worst rank at which a class is admitted. K, but for `RC3P`."""
        server = self._server()
        limits, max_ranks, _ = server.calibration.thresholds
        if max_ranks is None:
            max_ranks = torch.full_like(limits, server.num_classes, dtype=torch.long)
        return server.by_class(max_ranks).long().contiguous()

    @property
    def tuned(self) -> dict[str, Tensor]:
        """The tunable values in use, such as `lam`, fixed ones included: scalars, or one per trial and group."""
        server, names = self._server(), self.calibration.grid.names
        settings = server.calibration.settings.view(*server.front, len(names))
        return dict(zip(names, settings.clone().unbind(-1), strict=True))

    @property
    def group_ids(self) -> Tensor | None:
        """Int64 `[R]`: the groups of rows that were calibrated, in rising order; or None."""
        return None if (ids := self.calibration.group_ids) is None else ids.clone()

    @property
    def needs_weights(self) -> bool:
        """Whether the calibration rows had weights, so that new rows must too."""
        return self.calibration.weights is not None

    def band_summary(self) -> BandSummary:
        """The `band_of_class` `[K]`, and each band's `thresholds`, `lam` and calibration `rows` `[B]`.

        It prints as the table of `tacp inspect`. The bands are the quantile's, or else six by the class counts. Where
        a band's classes differ, as under `PartialPooling`, it holds their median and prints their range.
        """
        ids = self.group_ids
        return band_summary_of(self, None if ids is None else [str(number) for number in ids.tolist()])

    def extra_repr(self) -> str:
        shown, defaults = {"alpha": self.alpha}, self.defaults()
        for name, value in self.arguments().items():
            if name not in ("score", "penalty", "quantile", "scaling") and value != defaults.get(name):
                shown[name] = value
        return ", ".join([*(f"{name}={value!r}" for name, value in shown.items()), *self._state_in_words()])

    def _state_in_words(self) -> list[str]:
        state = self.calibration
        if not self.is_calibrated:
            return ["not calibrated"]
        words = ["with weights"] if self.needs_weights else []
        if state.limits.ndim > 1 or state.limits.is_meta or type(state.limits) is not Tensor:
            calibrated = "calibrated"
            if state.trial_shape:
                calibrated += f" for {state.trial_shape[0]} trials"
            if state.group_ids is not None:
                calibrated += f" in {len(state.group_ids)} groups"
            return [*words, calibrated]
        words.append(f"calibrated on {int(state.used.sum())} rows")
        if state.grid.varying:
            words.append("tuned " + ", ".join(f"{name}={float(self.tuned[name]):g}" for name in state.grid.varying))
        return words

    def _server(self) -> Server:
        storage: Any = self._modules["calibration"]  # several times quicker than the attribute
        return storage.unchanged() or storage.read(method_of(self))

    def _server_for(self, logits: Tensor) -> Server:
        """What serves on the device of `logits`. The predictor moves there if it can."""
        server = self._server()
        if logits.device == server.device:
            return server
        if not can_check(logits):
            return Server(server.calibration.to(logits.device), server.trial_shape, server.seal)
        return moved_to(self, logits.device, in_place=not logits.is_meta)._server()  # `meta` would lose the values

    def _checked_batch(self, logits: Tensor, u: Any, weights: Any, groups: Any, weighs: bool) -> tuple[Server, Batch]:
        server = self._server_for(logits)
        batch = server.reshape(logits, self.class_dim, u, weights, groups, weighs=weighs)
        if self.validate_args:
            server.check(batch)
        return self._server_for(logits), batch  # another, if the check found other thresholds in the buffers

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Part":
        if "calibration" in self._modules:
            self.calibration.follow(method_of(self))
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        """The calibration is pickled as its `state_dict`, which every later release reads."""
        state = super().__getstate__()
        state["_modules"] = {name: child for name, child in self._modules.items() if name != "calibration"}
        return state | {"calibration": {**self.calibration.state_dict(), **self.calibration.notes.as_data()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        tensors = state.pop("calibration", None) or dict(state["_modules"].pop("calibration").named_buffers())
        super().__setstate__(state)
        if not hasattr(self, "scaling"):  # a subclass's pickle from before there was one
            vars(self)["scaling"] = None
        self.calibration = Storage().to(tensors["limits"].device)
        _bind(self)
        self.calibration.restore(tensors, Notes.from_data(tensors))
        for rebuilt in (self.calibration, self.quantile):
            rebuilt.train(self.training).to(tensors["limits"].device)


def method_of(predictor: ConformalPredictor, grid: Grid | None = None) -> Method:
    """What the engine sees of `predictor` as it is now."""
    return Method(
        score=predictor.score,
        penalty=predictor.penalty,
        quantile=predictor.quantile,
        scaling=predictor.scaling,
        alpha=predictor.alpha,
        confidence=predictor.confidence,
        tuning=predictor.tuning,
        size_budget=predictor.size_budget,
        max_size=predictor.max_size,
        unknown_index=predictor.unknown_index,
        are_probs=predictor.inputs == "probs",
        allow_empty=predictor.allow_empty,
        validate_args=predictor.validate_args,
        grid=grid or predictor.calibration.grid,
    )


def _bind(predictor: ConformalPredictor) -> None:
    """Work out what follows from the arguments, and tell the storage whose thresholds it holds."""
    grid = Grid(predictor.score, predictor.penalty, predictor.aim, has_budget=predictor.size_budget is not None)
    predictor.calibration.bind(method_of(predictor, grid), Description(predictor, grid.names))


def as_logits(predictor: ConformalPredictor, logits: Any) -> Tensor:
    if not isinstance(logits, Tensor):
        check_new_columns(predictor, predictor.calibration.notes.headings, logits)
    return as_tensor("logits", logits)


def calibration_of(predictor: ConformalPredictor) -> Calibration:
    return (predictor.calibration.unchanged() or predictor.calibration.read(method_of(predictor))).calibration


def band_summary_of(predictor: ConformalPredictor, group_names: Sequence[str] | None) -> BandSummary:
    """`predictor.band_summary()`, with a name for each of any groups of rows, in the order of `group_ids`."""
    thresholds = predictor.thresholds
    bands = bands_of(predictor, thresholds)
    if bands is None:
        name = type(predictor.quantile).__name__
        raise TypeError(f"{name} has no bands; PartitionWise, PartialPooling, CoverageFloor and TailAware do.")
    by_class = ByClass(thresholds, predictor.calibration.lam, predictor.calibration.rows_by_class())
    numbers = getattr(predictor.quantile, "group_index", bands.of_class)  # `PartitionWise` numbers a head 1
    summary = summarise_bands(by_class, numbers)
    if not predictor.calibration.trial_shape:
        summary.table = band_table(by_class, bands, promises_of(method_of(predictor)), group_names)
    return summary


def guarantee_message(predictor: ConformalPredictor, *, estimated_counts: bool = False) -> Message:
    """`predictor.guarantee` in its parts. `estimated_counts` says that the class counts came from its own rows."""
    state = predictor.calibration
    groups = None if state.group_ids is None else len(state.group_ids)
    unknown = None if state.unknown is None else float(state.unknown.float().mean())
    return guarantee_of(method_of(predictor), state.weights is not None, groups, unknown, estimated_counts)


def calibrate_predictor(
    predictor: ConformalPredictor,
    data: CalibrationScores,
    mask: Tensor | None = None,
    *,
    batched: bool = False,
    headings: Names = None,
) -> None:
    """Calibrate on `data`, or on each `mask[t]` of it. The predictor is changed only if all of that succeeds."""
    method = method_of(moved_to(predictor, data.u.device))
    if mask is None:
        mask = torch.ones_like(data.ids, dtype=torch.bool)[None]
    calibration = calibrate(method, *with_scaling(method, data, mask))
    summary = None if batched else row_summary(data, mask[0], calibration.group_ids, method.are_probs)
    predictor.calibration.keep(calibration, batched, Notes(summary, headings_to_keep(predictor, headings)))


def warn_of_picked_labels(predictor: ConformalPredictor, data: CalibrationScores) -> None:
    """Before a calibrated `predictor` takes the new rows `data`. The callback never asks: models get better."""
    if predictor.validate_args and predictor.is_calibrated:
        finding = picked_since(calibration_of(moved_to(predictor, data.u.device)), data)
        if finding is not None:
            warn(finding)


def for_long_tail(
    class_counts: PerClass, *, floor: float | None = None, bands: int = 6, **options: Any
) -> ConformalPredictor:
    """The method to start with: `PAS`, with an exact guarantee in each band of class frequency.

    Args:
        class_counts: The training set's counts or frequencies.
        floor: By default `PartialPooling` covers each band at 1 − α. On a deep tail that takes large sets. With a
            floor such as 0.7, `CoverageFloor` covers each band at that level, and all rows at 1 − α.
        bands: How many; see `frequency_bands`.
        options: For `ConformalPredictor`, such as `alpha`, `scaling` and `unknown_index`.

    >>> for_long_tail([500, 50, 5], floor=0.7).quantile
    CoverageFloor(groups=[0, 1, 2], coverage=0.7)
    """
    groups = frequency_bands(class_counts, bands)
    quantile = PartialPooling(groups) if floor is None else CoverageFloor(groups, floor)
    return ConformalPredictor(PAS(class_counts), None, quantile, **options)
