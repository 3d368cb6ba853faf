"""The methods that can be compared, by their names on the command line."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Literal, NamedTuple

from tacp_torch.comparison.names import FLOORS, METHODS, ON_PAS, TUNED_METHODS
from tacp_torch.engine.guarantee import check_confidence, check_weights
from tacp_torch.engine.method import Method
from tacp_torch.longtail import frequency_bands, head_classes
from tacp_torch.penalties import TACP, Penalty, SoftTACP
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.quantiles import (
    RC3P,
    Classwise,
    Clustered,
    CoverageFloor,
    InterpQ,
    LabelWeighted,
    PartialPooling,
    PartitionWise,
    Quantile,
    TailAware,
)
from tacp_torch.scaling import ClassScaling
from tacp_torch.scores import APS, LAC, PAS, RAPS, SAPS, Margin, Score, TopK
from tacp_torch.scores.probability import GAMMAS
from tacp_torch.support.arguments import Tunable
from tacp_torch.support.part import Part

SCORES: dict[str, type[Score]] = {kind.__name__.lower(): kind for kind in (LAC, APS, TopK, RAPS, SAPS, Margin, PAS)}
_DEFAULTS: dict[str, dict[str, float]] = {"rc3p-relaxed": {"relax": 0.1}, "interpq": {"tau": 0.99}}
_ON_BANDS = ("tail-aware-bands", "partition-wise-bands", "pas-bands", "partial-pooling", "pas-pooling")
_DEFAULTS |= {method: {"bands": 6} for method in (*_ON_BANDS, *FLOORS)}
_OWN_SCORE = ("pas", *ON_PAS)
_SWEEPS: dict[str, tuple[str, Sequence[float]]] = {
    "pas": ("gamma", GAMMAS[1:]),
    "interpq": ("tau", (0.5, 0.9, 0.99, 0.999)),
    "rc3p-relaxed": ("relax", (0.1, 0.25, 0.5)),
    **dict.fromkeys(_ON_BANDS, ("bands", (4, 10))),
}
_SWEPT_K_R = (1, 5, 10)
_FLOOR_DROP, _SWEPT_DROPS = 0.2, (0.4, 0.3, 0.1, 0.0)  # how far below 1 − α
_MARGINAL = {Clustered: "none", RC3P: "none", LabelWeighted: "none", InterpQ: "1-2alpha"}


class Candidate(NamedTuple):
    """A method ready to run.

    Attributes:
        method: A key of `METHODS`.
        setting: The values fixed for it, such as `lam`. The others are tuned.
        tuning: "holdout" or "reuse", or None if nothing is tuned.
        marginal: Its guarantee of marginal coverage: see `Entry`.
        code: The Python that builds `predictor`, given `import tacp_torch as tacp` and `class_counts`.
    """

    method: str
    setting: Mapping[str, float]
    tuning: str | None
    marginal: str
    code: str
    predictor: ConformalPredictor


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
    refused: dict[str, str] = field(default_factory=dict, repr=False, compare=False)
    _parts: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def build(self, method: str, score: str, **setting: float) -> Candidate:
        """`method` on `score`, with the values in `setting` fixed. Those named after PAS bring that score."""
        setting = {**_DEFAULTS.get(method, {}), **setting}
        if method in FLOORS:
            setting.setdefault("floor", self._floor_at(_FLOOR_DROP) if self.floor is None else self.floor)
        score = "pas" if method in _OWN_SCORE else score
        predictor = ConformalPredictor(
            self.score("pas", gamma=setting.get("gamma")) if method == "pas" else self.score(score),
            self._penalty(
                method, {"lam": self.default_lam(method, score)} | setting if self.grids == "paper" else setting
            ),
            self._quantile(method, setting),
            alpha=self.alpha,
            confidence=self.confidence,
            tuning=self.tuning,
            size_budget=self.size_budget if method in TUNED_METHODS else None,
            inputs=self.inputs,
            scaling=self._parts.setdefault("scaling", ClassScaling(self.class_counts)) if self.scaling else None,
            unknown_index=self.unknown_index,
            max_size=self.max_size,
        )
        tuning = self.tuning if predictor.calibration.grid.varying else None
        marginal = "approximate" if tuning == "reuse" else "exact"
        if self.target is None:
            marginal = _MARGINAL.get(type(predictor.quantile), marginal)
            if marginal == "exact" and self.unknown_index is not None and not predictor.quantile.covers_unknown:
                marginal = "known"
        elif not isinstance(predictor.quantile, LabelWeighted | Classwise):
            marginal = "none"
        code = self._code(predictor, setting.get("bands"), tuned=bool(tuning))
        return Candidate(method, setting, tuning, marginal, code, predictor)

    def candidates(
        self, methods: Sequence[str], scores: Sequence[str], tunings: Sequence[Any], *, sweep: bool = False
    ) -> list[Candidate]:
        """Each method on each score, under each of `tunings` if it tunes. With `sweep`, at fixed settings too."""
        pairs = [(method, score) for score in scores for method in methods if method not in _OWN_SCORE]
        found: dict[str, Candidate] = {}
        for method, score in pairs + [(method, "pas") for method in _OWN_SCORE if method in methods]:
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
        wanted = Method.of(plain.predictor)._replace(confidence=self.confidence)
        try:
            (check_weights if self.weighted else check_confidence)(wanted)
        except ValueError as error:
            self.refused.setdefault(METHODS[method] + " under reuse" * (plain.tuning == "reuse"), str(error))
            return True
        return False

    def score(self, name: str, **options: Any) -> Score:
        if name == "raps":
            options["k_reg"] = self.k_reg
        if name != "topk":
            options["temperature"] = self.temperature
        key = repr((name, options))
        if key not in self._parts:
            self._parts[key] = PAS(self.class_counts, **options) if name == "pas" else SCORES[name](**options)
        return self._parts[key]

    def default_lam(self, method: str, score: str) -> Sequence[float]:
        """The paper's grid of `lam` for a penalty on `score`."""
        penalty = self._penalty(method, {})
        return () if penalty is None else penalty.default_lam(self.score(score))

    def _sweep(self, method: str, score: str) -> Iterator[dict[str, float]]:
        if method in _SWEEPS:
            name, values = _SWEEPS[method]
            yield from ({name: value} for value in values)
        if method in FLOORS:
            yield from ({"floor": self._floor_at(drop)} for drop in _SWEPT_DROPS)
        ranks = [k_r for k_r in _SWEPT_K_R if k_r < len(self.class_counts)]
        yield from ({"lam": lam, "k_r": k_r} for lam in self.default_lam(method, score) for k_r in ranks)

    def _floor_at(self, drop: float) -> float:
        return round(max(1 - self.alpha - drop, (1 - self.alpha) / 4), 10)

    def _penalty(self, method: str, setting: Mapping[str, Any]) -> Penalty | None:
        values = {"k_r": self.k_r, **setting}
        if method == "tacp":
            return TACP(self.class_counts, eta=self.eta, **values)
        return SoftTACP(self.class_counts, **values) if method == "stacp" else None

    def _quantile(self, method: str, setting: Mapping[str, Any]) -> Quantile | None:
        if method == "partition-wise":
            return PartitionWise(head_classes(self.class_counts, eta=self.eta))
        if method in ("tail-aware", "tail-aware-bands"):
            return TailAware(self.class_counts, eta=self.eta, **setting)
        if "bands" in setting:
            bands = frequency_bands(self.class_counts, setting["bands"], eta=self.eta)
            if method in FLOORS:
                return CoverageFloor(bands, setting["floor"])
            return PartialPooling(bands) if method in ("partial-pooling", "pas-pooling") else PartitionWise(bands)
        kinds = {"classwise": Classwise, "clustered": Clustered, "rc3p": RC3P, "rc3p-relaxed": RC3P, "interpq": InterpQ}
        if method in kinds:
            return kinds[method](**setting)
        if method == "label-weighted" or self.target is not None:  # on a long tail some class is always absent
            uniform = self.target is None or len(set(self.target)) == 1
            return LabelWeighted(target=None if uniform else self.target, absent="ignore")
        return None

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
