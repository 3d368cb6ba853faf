"""From the name of a method to a predictor that is ready to be compared, and to the Python that builds it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Literal, NamedTuple

import tacp_torch as tacp
from tacp_torch.comparison.named_methods import NAMED_METHODS, NamedMethod
from tacp_torch.comparison.named_parts import PARTS
from tacp_torch.comparison.names import METHODS
from tacp_torch.engine.combinations import check_confidence, check_weights
from tacp_torch.engine.guarantee import promises_of
from tacp_torch.penalties import Penalty
from tacp_torch.predictor import ConformalPredictor, method_of
from tacp_torch.quantiles import (
    CoverageFloor,
    LabelWeighted,
    PartialPooling,
    Quantile,
)
from tacp_torch.quantiles.floor import floor_below
from tacp_torch.quantiles.promise import Promise
from tacp_torch.scaling import ClassScaling
from tacp_torch.scores import PAS, Score
from tacp_torch.scores.probability import GAMMAS
from tacp_torch.support.arguments import Tunable
from tacp_torch.support.messages import ConformalError
from tacp_torch.support.part import Part

SCORES: dict[str, type[Score]] = {name: getattr(tacp, str(part.class_name)) for name, part in PARTS["score"].items()}
_SWEPT_K_R = (1, 5, 10)
_SWEPT_DROPS = (0.4, 0.3, 0.1, 0.0)  # how far below 1 − α


class Candidate(NamedTuple):
    """A method ready to run.

    Attributes:
        method: A key of `METHODS`, or `OWN`.
        setting: The values fixed for it, such as `lam`. The others are tuned.
        tuning: "holdout" or "reuse", or None if nothing is tuned.
        marginal: Its guarantee of marginal coverage: see `Entry`.
        code: The Python that builds `predictor`, given `import tacp_torch as tacp` and `class_counts`.
        title, variant: The user's label for it, and what tells it from the others of that label.
    """

    method: str
    setting: Mapping[str, float]
    tuning: str | None
    marginal: str
    code: str
    predictor: ConformalPredictor
    title: str | None = None
    variant: str = ""

    @property
    def family(self) -> str:
        return METHODS[self.method] if self.title is None else self.title


@dataclass(frozen=True)
class Catalogue:
    """What the compared methods share. Copies made by `replace` share score objects too, and so their scoring.

    Attributes:
        grids: "paper" confines TACP and sTACP to the paper's values of `lam`.
        target: The class mix that the methods with a single threshold are calibrated for.
        weighted: Whether the rows will have weights.
        scaling: Whether every method gets a `ClassScaling`.
        floor: The coverage of each band under `CoverageFloor`.
        refused: The methods left out because they promise nothing under these options, each with the reason.
    """

    class_counts: Sequence[float]
    alpha: float = 0.1
    eta: float = 0.5
    tuning: Literal["holdout", "reuse"] = "holdout"
    size_budget: float | None = None
    temperature: Tunable = 1.0
    inputs: Literal["logits", "probs"] = "logits"
    k_reg: int = 5
    k_r: Tunable = None
    grids: Literal["default", "paper"] = "default"
    confidence: float | None = None
    target: Sequence[float] | None = None
    weighted: bool = False
    scaling: bool = False
    floor: float | None = None
    unknown_index: int | None = None
    max_size: int | None = None
    refused: dict[str, ConformalError] = field(default_factory=dict, repr=False, compare=False)
    _parts: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def build(self, method: str, score: str, **setting: float) -> Candidate:
        """`method` on `score`, with the values in `setting` fixed. Those named after PAS bring that score."""
        named = NAMED_METHODS[method]
        setting = {**named.setting, **setting}
        if named.has_floor:
            setting.setdefault("floor", self._default_floor())
        predictor = self._predictor(method, named.score or score, setting)

        tuning = self.tuning if predictor.calibration.grid.varying else None
        marginal = self.marginal_mark(promises_of(method_of(predictor))[0])
        code = self._code(predictor, setting.get("bands"), tuned=bool(tuning))
        return Candidate(method, setting, tuning, marginal, code, predictor)

    def candidates(
        self, methods: Sequence[str], scores: Sequence[str], tunings: Sequence[Any], *, sweep: bool = False
    ) -> list[Candidate]:
        """Each method on each score, under each of `tunings` if it tunes. With `sweep`, at fixed settings too."""
        pairs = [(method, score) for score in scores for method in methods if NAMED_METHODS[method].score is None]
        for method, named in NAMED_METHODS.items():
            if named.score is not None and method in methods:
                pairs.append((method, named.score))
        found: dict[str, Candidate] = {}
        for method, score in pairs:
            settings: list[dict[str, float]] = [{}, *self._sweep(method, score)] if sweep else [{}]
            for setting, tuning in product(settings, tunings):
                catalogue = replace(self, tuning=tuning)
                if not catalogue.refuses(method, score, setting):
                    candidate = catalogue.build(method, score, **setting)
                    found.setdefault(candidate.code, candidate)
        return list(found.values())

    def refuses(self, method: str, score: str, setting: Mapping[str, float]) -> bool:
        """Whether the method has no guarantee with the weights or the confidence. If so, `refused` says why."""
        if self.confidence is None and not self.weighted:
            return False
        plain = replace(self, confidence=None).build(method, score, **setting)
        wanted = replace(method_of(plain.predictor), confidence=self.confidence)
        try:
            (check_weights if self.weighted else check_confidence)(wanted)
        except ConformalError as error:
            name = METHODS[method] + " under reuse" * (plain.tuning == "reuse")
            self.refused.setdefault(name, error.with_traceback(None))
            return True
        return False

    def score(self, name: str, **options: Any) -> Score:
        if name == "raps":
            options["k_reg"] = self.k_reg
        if name != "topk":
            options["temperature"] = self.temperature
        key = repr((name, options))
        if key not in self._parts:
            self._parts[key] = PARTS["score"][name].build(self.class_counts, **options)
        return self._parts[key]

    def default_lam(self, method: str, score: str) -> Sequence[float]:
        """The paper's grid of `lam` for a penalty on `score`."""
        penalty = self._penalty(NAMED_METHODS[method], {})
        return () if penalty is None else penalty.default_lam(self.score(score))

    def marginal_mark(self, promise: Promise) -> str:
        """What a method's widest `promise` says of its marginal coverage, in the words of `Entry`."""
        if promise.standing == "aim":
            return "none"
        if self.target is not None:  # the mix of classes will change, which only these promises survive
            return promise.standing if promise.whose in ("mean of classes", "each class") else "none"
        if promise.whose in ("mean of classes", "each cluster"):
            return "none"
        if round(promise.alpha - self.alpha, 7) > 0:
            return "1-2alpha"
        if promise.standing == "exact" and self.unknown_index is not None and promise.whose != "all rows":
            return "known"
        return promise.standing

    def _sweep(self, method: str, score: str) -> Iterator[dict[str, float]]:
        named = NAMED_METHODS[method]
        for option, values in named.sweep.items():
            yield from ({option: value} for value in values)
        if "gamma" in named.tunes:
            yield from ({"gamma": gamma} for gamma in GAMMAS[1:])  # the first, 0, is LAC
        if named.has_floor:
            yield from ({"floor": floor_below(self.alpha, drop)} for drop in _SWEPT_DROPS)
        ranks = [k_r for k_r in _SWEPT_K_R if k_r < len(self.class_counts)]
        yield from ({"lam": lam, "k_r": k_r} for lam in self.default_lam(method, score) for k_r in ranks)

    def _default_floor(self) -> float:
        return floor_below(self.alpha) if self.floor is None else self.floor

    def _predictor(self, method: str, score: str, setting: Mapping[str, Any]) -> ConformalPredictor:
        named = NAMED_METHODS[method]
        score_options = {}
        if "gamma" in named.tunes:
            score_options["gamma"] = setting.get("gamma")  # None tunes it
        if "lam" in named.tunes and self.grids == "paper":
            setting = {"lam": self.default_lam(method, score), **setting}
        return ConformalPredictor(
            self.score(score, **score_options),
            self._penalty(named, setting),
            self._quantile(named, setting),
            alpha=self.alpha,
            confidence=self.confidence,
            tuning=self.tuning,
            size_budget=self.size_budget if named.tunes else None,
            inputs=self.inputs,
            scaling=self._scaling(),
            unknown_index=self.unknown_index,
            max_size=self.max_size,
        )

    def _scaling(self) -> ClassScaling | None:
        if not self.scaling:
            return None
        if "scaling" not in self._parts:
            self._parts["scaling"] = ClassScaling(self.class_counts)
        return self._parts["scaling"]

    def _penalty(self, named: NamedMethod, setting: Mapping[str, Any]) -> Penalty | None:
        part = PARTS["penalty"][named.penalty]
        arguments = part.arguments({"eta": self.eta, "k_r": self.k_r, **setting})
        return part.build(self.class_counts, **arguments)

    def _quantile(self, named: NamedMethod, setting: Mapping[str, Any]) -> Quantile | None:
        """None leaves the predictor its default, `Standard`."""
        if named.quantile == "standard" and self.target is None:
            return None
        if named.quantile in ("standard", "label-weighted"):  # one threshold, for the target mix
            is_uniform = self.target is None or len(set(self.target)) == 1
            target = None if is_uniform else self.target
            return LabelWeighted(target=target, absent="ignore")  # on a long tail some class is always absent
        part = PARTS["quantile"][named.quantile]
        arguments = part.arguments({"eta": self.eta, **setting})
        return part.build(self.class_counts, **arguments)

    def _code(self, part: Part, bands: float | None, *, tuned: bool = True) -> str:
        eta = f", eta={self.eta!r}"
        spelt = {
            "class_counts": "class_counts",
            "groups": f"tacp.head_classes(class_counts{eta})",
            "target": "class_counts" if self.target == self.class_counts else "target",
        }
        if bands is not None:
            spelt["groups"] = f"tacp.frequency_bands(class_counts, {bands}{eta * (self.eta != 0.5)})"
        name_of_call, arguments, defaults, shown = type(part).__name__, part.arguments(), part.defaults(), []
        if self._is_for_long_tail(part):
            own = {"class_counts": None, "floor": getattr(part.quantile, "coverage", None), "bands": bands}
            arguments = own | {name: value for name, value in arguments.items() if name not in ("score", "quantile")}
            name_of_call, defaults = "for_long_tail", {**defaults, "floor": None, "bands": 6}
        for name, value in arguments.items():
            default = name in defaults and value == defaults[name]
            if (default and name != "alpha") or (name == "tuning" and not tuned):
                continue
            text = self._code(value, bands) if isinstance(value, Part) else spelt.get(name) or repr(value)
            shown.append(f"{name}={text}" if name in defaults and name != "penalty" else text)
        return f"tacp.{name_of_call}({', '.join(shown)})"

    def _is_for_long_tail(self, part: Part) -> bool:
        """Whether that short call builds `part`."""
        return (
            isinstance(part, ConformalPredictor)
            and isinstance(part.score, PAS)
            and isinstance(part.quantile, PartialPooling | CoverageFloor)
            and (self.eta, self.temperature) == (0.5, 1)
        )
