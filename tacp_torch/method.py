"""A conformal method before calibration: its three parts and its options."""

from typing import Any, Literal

from torch import Tensor

from tacp_torch.arguments import miscoverage, number, one_of, warn
from tacp_torch.draws import checked_seed
from tacp_torch.grid import Grid
from tacp_torch.part import Part
from tacp_torch.penalties import Penalty
from tacp_torch.quantiles import Quantile, Standard
from tacp_torch.quantiles.base import percent
from tacp_torch.rows import Rows
from tacp_torch.scores import Score
from tacp_torch.scores.tables import Table

_SLOTS: dict[str, tuple[type, str]] = {
    "score": (Score, "APS()"),
    "penalty": (Penalty, "TACP(class_counts)"),
    "quantile": (Quantile, "Classwise()"),
}


class Method(Part):
    """The part of `ConformalPredictor` that tuning and trials need; its arguments are described there."""

    _mutable = ("class_dim", "allow_empty", "validate_args", "seed")

    def __init__(
        self,
        score: Score,
        penalty: Penalty | None,
        quantile: Quantile | None,
        alpha: float,
        tuning: Literal["holdout", "reuse"],
        size_budget: float | None,
        inputs: Literal["logits", "probs"],
        class_dim: int,
        allow_empty: bool,
        validate_args: bool,
        seed: int,
    ) -> None:
        super().__init__()
        for slot, part in (("score", score), ("penalty", penalty), ("quantile", quantile)):
            if part is not None or slot == "score":
                _check_slot(slot, part)
        if isinstance(class_dim, bool) or not isinstance(class_dim, int):
            raise TypeError(f"`class_dim` must be an integer, such as 1 for [N, K, H, W], but got {class_dim!r}.")
        self.score = score
        self.penalty = penalty
        self.quantile = Standard() if quantile is None else quantile
        self.alpha = miscoverage(alpha)
        self.tuning = one_of("tuning", tuning, "holdout", "reuse")
        self.size_budget = None if size_budget is None else number("size_budget", size_budget, ends="(]")
        self.inputs = one_of("inputs", inputs, "logits", "probs")
        self.class_dim = class_dim
        self.allow_empty = bool(allow_empty)
        self.validate_args = bool(validate_args)
        self.seed = checked_seed(seed)

        sizes = {type(part).__name__: part.num_classes for part in self._parts() if part.num_classes is not None}
        if len(set(sizes.values())) > 1:
            listed = " and ".join(f"{name} for {size}" for name, size in sizes.items())
            raise ValueError(f"The parts were built for different numbers of classes: {listed}. Match them.")
        self._built_for = next(iter(sizes.values()), None)
        self._grid = Grid(score._full_grid(), penalty._grid(score) if penalty else {}, size_budget is not None)
        self._uses_draws = score.randomized or (penalty is not None and penalty.randomized)
        if size_budget is not None and not self._grid.has_unadjusted:
            warn("`size_budget` has no effect without a penalty or a tunable score such as PAS. Leave it out.")

    @property
    def head(self) -> Tensor | None:
        """Bool `[K]`: the head of the penalty or else the quantile, or None if neither has one."""
        if self.penalty is not None and self.penalty.head is not None:
            return self.penalty.head
        return self.quantile.head

    @property
    def class_counts(self) -> tuple[float, ...] | None:
        """The training counts, if the score or the penalty was given them."""
        return next((vars(part)["class_counts"] for part in self._parts() if "class_counts" in vars(part)), None)

    @property
    def guarantee(self) -> str:
        """What this very combination promises, and whether exactly or approximately."""
        promise = self.quantile._promise(self.alpha)
        if not self.quantile._exact:
            return f"{promise}."
        if self._grid.varying and self.tuning == "reuse":
            return (
                f"{promise}; this holds only approximately, because the same rows tune the method and set its "
                'thresholds (tuning="holdout" is exact).'
            )
        if isinstance(self.quantile, Standard) and self.allow_empty and self.score.randomized:
            promise += f", and at most {percent(1 - self.alpha)} + 1/(n + 1) if n untied scores set the threshold"
        return f"{promise}; this is exact in finite samples, if calibration and test rows are exchangeable."

    def _parts(self) -> list[Score | Penalty | Quantile]:
        return [part for part in (self.score, self.penalty, self.quantile) if part is not None]

    def _rows(self, values: Tensor, u: Tensor) -> Rows:
        """Rows from `values` `[n, K]` and `u` `[n, 1]`, in the precision of `u`."""
        return Rows((values if values.dtype == u.dtype else values.to(u.dtype)).contiguous(), u, self.inputs == "probs")

    def _table(self, rows: Rows, settings: Tensor) -> Table:
        """The unpenalised scores under `settings` `[B, P]`."""
        return self.score._table(rows, self._grid.for_score(settings))

    def _penalised(self, scores: Tensor, ranks: Tensor, labels: Tensor, u: Tensor, settings: Tensor) -> Tensor:
        """`[B or 1, n, M]`: `scores` `[..., n, M]` plus the penalty under `settings` `[B, P]`."""
        if self.penalty is not None:
            scores = scores + self._penalty_term(ranks, labels, u, settings)
        return scores if scores.ndim == 3 else scores[None]

    def _penalty_term(self, ranks: Tensor, labels: Tensor, u: Tensor, settings: Tensor) -> Tensor:
        assert self.penalty is not None
        lam, k_r = self._grid.column(settings, "lam"), self._grid.column(settings, "k_r")
        return self.penalty._term(ranks, labels, u, lam, k_r)


def _check_slot(slot: str, part: Any) -> None:
    kind, example = _SLOTS[slot]
    if isinstance(part, kind):
        return
    for other, (other_kind, _) in _SLOTS.items():
        if isinstance(part, other_kind):
            raise TypeError(f"{type(part).__name__} is a {other}, not a {slot}. Pass it as `{other}=`.")
        if isinstance(part, type) and issubclass(part, other_kind):
            raise TypeError(f"`{slot}` is the class {part.__name__}. Build it first: `{other}={part.__name__}(...)`.")
    raise TypeError(f"`{slot}` must be a tacp_torch.{kind.__name__}, such as {example}, but got {part!r:.60}.")
