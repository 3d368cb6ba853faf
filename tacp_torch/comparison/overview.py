"""What `tacp compare` shows by default: the few methods worth a look, in plain words, and the one to use."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from tacp_torch.comparison.advised import Advised
from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.choice import Recommendation, flaw, over_budget, recommend
from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.floors import floors_to_show
from tacp_torch.comparison.methods import Catalogue
from tacp_torch.comparison.names import FLOORS, PAPER_METHODS, PAPER_SCORES, SIZE_BUDGET
from tacp_torch.comparison.report import caveat_marks, measure_all, notes_of, protocols, wrapped
from tacp_torch.comparison.shortlist import SHORTLIST, covers_bands, key_of
from tacp_torch.comparison.tables import Cell, Rounded, Table
from tacp_torch.longtail import frequency_bands

_AIMS = {"class": "the evenest coverage of the classes", "head-tail": "the evenest coverage of head and tail"}
_SEEN_IN_THE_TABLE = ("large-sets", "open-gap", "small-classes", "costly-bands")
_IN_FILES = (("tail-aware", "lac"), ("tail-aware-bands", "aps"), ("pas-bands", "pas"))  # after the paper's methods
_ROWS_FOR_SCALING = 2000  # so that its 400 are a small share
_NEAR = 2.0  # the points by which ordinary sets may miss the goal in a band, and still be recommended


@dataclass(frozen=True, eq=False, repr=False)
class Overview(Advised):
    """A comparison that prints its `SHORTLIST` alone, whatever else was measured."""

    @property
    def contenders(self) -> list[Entry]:
        return [entry for key in SHORTLIST for entry in self.entries if self._key(entry) == key]

    @property
    def baseline(self) -> Entry:
        """Ordinary, or under a target mix PAS if its sets are the smaller."""
        plain = [entry for entry in self.contenders if entry.method == "standard"]
        return min(plain, key=_size) if self.settings["target"] else plain[0]

    @property
    def budget(self) -> float:
        return SIZE_BUDGET if self.settings["size_budget"] is None else max(self.settings["size_budget"], 1)

    @property
    def limit(self) -> float:
        """The largest mean set size within the budget."""
        return self.budget * _size(self.baseline)

    @property
    def full_guarantee(self) -> Entry | None:
        """The method with the smallest sets among those that promise 1 − α for all rows and in each band."""
        return min((e for e in self.contenders if covers_bands(e) and not flaw(e)), key=_size, default=None)

    @cached_property
    def recommendation(self) -> Recommendation:
        """The reader sees every contender, so none is passed over for a simpler one that looks worse."""
        aim = self.settings["aim"]
        return recommend(self._eligible(), aim, self.budget, simplify=False, baseline=self.baseline)

    def _eligible(self) -> list[Entry]:
        """For class balance, those with the strongest guarantee that fits the budget.

        On a deep tail the class gap is mostly noise, and would pass a method that fails the rarest band.
        """
        if self.settings["aim"] != "class" or self.settings["target"]:
            return self.contenders
        fitting = [entry for entry in self.contenders if _size(entry) <= self.limit and not flaw(entry)]
        if full := [entry for entry in fitting if covers_bands(entry)]:
            worst = min(100 * self.baseline.coverage_of(self.bands == band) for band in self.bands.unique())
            return [*full, self.baseline] if worst >= 100 * (1 - self.baseline.alpha) - _NEAR else full
        if floors := [entry for entry in fitting if entry.method in FLOORS]:
            return [max(floors, key=lambda entry: entry.setting["floor"])]
        return self.contenders

    def _key(self, entry: Entry) -> tuple[str, str, bool]:
        return key_of(entry, self.settings.get("scaling", False))

    @property
    def bands(self) -> Tensor:
        return frequency_bands(self.class_counts, eta=self.settings["eta"])

    def plain_name(self, entry: Entry) -> str:
        floor = f" {100 * entry.setting['floor']:.6g}%" if entry.method in FLOORS else ""
        return SHORTLIST[self._key(entry)].name + floor + ", reuse" * (entry.tuning == "reuse")

    def coverages(self, entry: Entry) -> list[float]:
        """In percent: of all test rows, the head's, the tail's and the rarest band's."""
        last = self.bands.max()
        rarest = (
            entry.coverage_of(self.bands == last) if (self.bands[~self.head] < last).any() else entry.mean("cov_tail")
        )
        return [100 * share for share in (*map(entry.mean, ("coverage", "cov_head", "cov_tail")), rarest)]

    def tables(self) -> list[Table]:
        marks, notes = caveat_marks(self.contenders)
        rows: list[list[Cell]] = []
        for entry, mark in zip(self.contenders, marks, strict=True):
            _, source, where, _ = SHORTLIST[self._key(entry)]
            arrow = ">" if entry is self.recommendation.entry else " "
            name = " ".join(filter(None, (self.plain_name(entry), source and f"({source})", mark)))
            size = Rounded(entry.mean("avg_size"), 1 + (self.recommendation.baseline.mean("avg_size") < 2))
            figures = (*self.coverages(entry), entry.mean("cov_gap"))
            rows.append([f"{arrow} {name}", size, *map(Rounded, figures), "no" if entry.marginal == "none" else where])
        columns = ["  Method", "Set size", "All %", "Head %", "Tail %", "Rarest %", "Class gap", "Guaranteed"]
        title = f"Set size and coverage, as means over {self.settings['trials']:,} random halvings of the rows"
        return [Table(title, columns, rows, notes), *self.group_tables(self.contenders)]

    def text(self, command: str | None = None) -> str:
        listed = {entry.method for entry in self.contenders}
        notes = [
            wrapped(f"Note: {note}")
            for note in self.notes
            if getattr(note, "kind", "") not in _SEEN_IN_THE_TABLE and listed & getattr(note, "methods", listed)
        ]
        parts = [self._finding(), *(table.text() for table in self.tables()), self._legend(), self._advice(command)]
        return "\n\n".join(filter(None, [*parts, "\n".join(notes)]))

    def _finding(self) -> str:
        settings, rarest = self.settings, int((self.bands == self.bands.max()).sum())
        overall, head, tail, least = (
            f"{value:.1f}%".replace("nan%", "n/a") for value in self.coverages(self.contenders[0])
        )
        common, rare = settings["head_classes"], settings["num_classes"] - settings["head_classes"]
        read = "{rows:,} rows, {num_classes:,} classes, top-1 accuracy {accuracy:.1%}.".format(**settings)
        goal = f"Sets should hold the true label {100 * (1 - settings['alpha']):.6g}% of the time."
        how = ", calibrated for that mix," * bool(settings["target"])
        found = f"Ordinary conformal prediction{how} covers {overall} of all rows: {head} for the "
        found += (
            f"{_classes(common, 'commonest')} (the head), {tail} for the other{f' {rare:,}' * (rare > 1)} (the tail)"
        )
        found += f", and {least} for the {_classes(rarest, 'rarest')}." if rarest < rare else "."
        return "\n".join([f"{read} {goal}", *map(wrapped, self.conditions()), wrapped(found, indent="")])

    def _legend(self) -> str:
        lines = {SHORTLIST[key].name: SHORTLIST[key].meaning for key in map(self._key, self.contenders)}
        lines["Class gap"] = "how many points a class's coverage is off the goal, on average; lower is better"
        return "\n".join(f"  {name:<16}{meaning}" for name, meaning in lines.items())

    def _reasons(self) -> list[str]:
        """What is recommended and for what, and what a larger budget would buy."""
        advice, full = self.recommendation, self.full_guarantee
        opening = f"Recommended: {self.plain_name(advice.entry)}"
        size = "ordinary size" if advice.baseline is self.contenders[0] else "size of PAS's sets"
        within = f"within {self.budget:g} times the {size}"
        if advice.aim == "class" and advice.entry.method in FLOORS and not covers_bands(advice.entry):
            lines = [f"{opening}, the highest coverage that each band can be guaranteed {within}."]
            if full is not None:
                cost = f"{_size(full):.1f} labels a set; --size-budget {self._ratio(full):g} allows that"
                lines.append(f"The full {100 * (1 - full.alpha):.6g}% in each band would take {cost}.")
            return lines
        wish = f"{_AIMS[advice.aim]} {within}" if advice.aim in _AIMS else "the smallest sets"
        lines = [f"{opening}, for {wish}."]
        if (dearer := over_budget(self.contenders, advice)) is not None:
            cost = f"{self._ratio(dearer):.1f} times; --size-budget allows that"
            lines.append(f"{self.plain_name(dearer)} is evener, at {cost}.")
        return lines

    def _ratio(self, entry: Entry) -> float:
        return math.ceil(10 * _size(entry) / _size(self.baseline)) / 10

    def _advice(self, command: str | None) -> str:
        advice = self.recommendation
        lines = self._reasons()
        if (empty := advice.entry.mean("empty_share")) > 0.01:
            lines.append(f"{empty:.0%} of its sets are empty; add --no-empty to give them the most likely label.")
        counts = ", with the training counts," * (self.settings["counts_estimated"] and "class_counts" in advice.code)
        fresh = f"It was chosen on these rows, so calibrate it on fresh ones{counts} for an exact guarantee."
        lines += [*advice.warnings, fresh]
        return "\n\n".join(filter(None, [wrapped(" ".join(lines), indent=""), self.recipe(command, folded=True)]))


def overview(
    bench: Bench, catalogue: Catalogue, *, tuning: str, aim: str, with_paper: bool, progress: bool
) -> Overview:
    """Measure the shortlist, after all of the paper's methods and scores if `with_paper`.

    The catalogue's size budget bounds the recommendation as well as tuning. Floors are sought only if no method that
    guarantees 1 − α in each band fits it.
    """
    tunings, candidates = protocols(tuning), []
    if with_paper:
        candidates = catalogue.candidates(PAPER_METHODS, PAPER_SCORES, tunings)
        candidates += [each for method, score in _IN_FILES for each in catalogue.candidates([method], [score], tunings)]
    may_scale = bench.rows >= _ROWS_FOR_SCALING and bench.weights is None and bench.target is None
    for method, score, scaled in SHORTLIST:
        is_asked_for = method not in FLOORS or (method == "pas-floor" and catalogue.floor is not None)
        if is_asked_for and (may_scale or not scaled):
            own = replace(catalogue, scaling=True) if scaled else catalogue
            candidates += own.candidates([method], [score], tunings)
    unique = {candidate.code: candidate for candidate in candidates}
    found = measure_all(Overview, bench, catalogue, list(unique.values()), tuning, progress=progress)
    accuracy = int((bench.logits.argmax(-1) == bench.labels).sum()) / bench.rows
    found = replace(found, settings=found.settings | {"aim": aim, "accuracy": accuracy})

    full_size = math.inf if found.full_guarantee is None else _size(found.full_guarantee)
    if aim != "class" or full_size <= found.limit:
        return found
    floors = floors_to_show(bench, replace(catalogue, tuning=tunings[0]), found.limit, full_size)
    entries = [bench.measure(floor, found.head) for floor in floors if floor.code not in unique]
    return replace(found, entries=[*found.entries, *entries], notes=notes_of(bench, catalogue))


def _size(entry: Entry) -> float:
    return entry.mean("avg_size")


def _classes(count: int, adjective: str) -> str:
    return f"{adjective} class" if count == 1 else f"{count:,} {adjective} classes"
