"""What `tacp compare` shows by default: the few methods worth a look, in plain words, and the one to use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from tacp_torch.comparison.advised import Advised
from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.choice import Recommendation, flaw, over_budget, recommend
from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.entry_tables import caveat_marks, means
from tacp_torch.comparison.floors import floors_to_show
from tacp_torch.comparison.methods import Candidate, Catalogue
from tacp_torch.comparison.names import FLOORS, PAPER_METHODS, PAPER_SCORES, SIZE_BUDGET
from tacp_torch.comparison.report import measure_all, notes_of, protocols
from tacp_torch.comparison.result import standing_alone, table_texts, wrapped
from tacp_torch.comparison.shortlist import SHORTLIST, Listed, covers_bands, key_of, legend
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
        advice = recommend(self._eligible(), aim, self.budget, simplify=False, baseline=self.baseline)
        return advice.despite(self.left_out)

    def _eligible(self) -> list[Entry]:
        """For class balance, those with the strongest guarantee that fits the budget.

        On a deep tail the class gap is mostly noise, and would pass a method that fails the rarest band.
        """
        if self.settings["aim"] != "class" or self.settings["target"]:
            return self.contenders
        fitting = [entry for entry in self.contenders if _size(entry) <= self.limit and not flaw(entry)]
        if full := [entry for entry in fitting if covers_bands(entry)]:
            return [*full, self.baseline] if self._ordinary_is_near() else full
        if floors := [entry for entry in fitting if entry.method in FLOORS]:
            return [max(floors, key=lambda entry: entry.setting["floor"])]
        return self.contenders

    def _ordinary_is_near(self) -> bool:
        """Whether every band was seen to be covered nearly as asked. One without rows shows nothing."""
        least = 100 * (1 - self.baseline.alpha) - _NEAR
        return all(100 * self.baseline.coverage_of(self.bands == band) >= least for band in self.bands.unique())

    def _key(self, entry: Entry) -> tuple[str, str, bool]:
        return key_of(entry, self.settings.get("scaling", False))

    @property
    def bands(self) -> Tensor:
        return frequency_bands(self.class_counts, eta=self.settings["eta"])

    def plain_name(self, entry: Entry) -> str:
        name = SHORTLIST[self._key(entry)].name
        if entry.method in FLOORS:
            name += f" {100 * entry.setting['floor']:.6g}%"
        if entry.tuning == "reuse":
            name += ", reuse"
        return name

    def coverages(self, entry: Entry) -> list[float]:
        """In percent: of all test rows, the head's, the tail's and the rarest band's."""
        shares = entry.mean("coverage"), entry.mean("cov_head"), entry.mean("cov_tail"), self._rarest_coverage(entry)
        return [100 * share for share in shares]

    def _rarest_coverage(self, entry: Entry) -> float:
        in_rarest_band = self.bands == self.bands.max()
        if in_rarest_band[~self.head].all():  # the tail is a single band, so the two columns must agree
            return entry.mean("cov_tail")
        return entry.coverage_of(in_rarest_band)

    def tables(self, *, percentiles: bool = False) -> list[Table]:
        entries = self.contenders
        marks, notes = caveat_marks(entries)
        columns: dict[str, Sequence[Cell]] = {
            "  Method": [self._name(entry, mark) for entry, mark in zip(entries, marks, strict=True)],
            **self.columns(entries, percentiles=percentiles),
            "Guaranteed": ["no" if e.marginal == "none" else SHORTLIST[self._key(e)].where for e in entries],
        }
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        title = f"Set size and coverage, as means over {self.settings['trials']:,} random halvings of the rows"
        return standing_alone(self, [Table(title, list(columns), rows, notes), *self.group_tables(entries)])

    def columns(self, entries: Sequence[Entry], *, percentiles: bool) -> dict[str, list[Cell]]:
        """The figures of the `entries`, under plain headings."""
        decimals = 2 if _size(self.recommendation.baseline) < 2 else 1
        columns = {"Set size": means(entries, "avg_size", decimals)}
        if percentiles:
            columns |= {"Median": means(entries, "median_size"), "P95": means(entries, "p95_size")}
        for place, heading in enumerate(["All %", "Head %", "Tail %", "Rarest %"]):
            columns[heading] = [Rounded(self.coverages(entry)[place]) for entry in entries]
        return columns | {"Class gap": means(entries, "cov_gap")}

    def _name(self, entry: Entry, mark: str) -> str:
        source = SHORTLIST[self._key(entry)].source
        arrow = ">" if entry is self.recommendation.entry else " "
        name = f"{arrow} {self.plain_name(entry)}"
        if source:
            name += f" ({source})"
        if mark:
            name += f" {mark}"
        return name

    def text(self, command: str | None = None, *, percentiles: bool = False) -> str:
        notes = "\n".join(wrapped(f"Note: {note}") for note in self.notes_to_show())
        parts = [self._finding(), *table_texts(self, percentiles), legend(self.listed()), self.advice(command), notes]
        return "\n\n".join(filter(None, parts))

    def listed(self) -> list[Listed]:
        return [SHORTLIST[self._key(entry)] for entry in self.contenders]

    def notes_to_show(self) -> list[str]:
        """Those on the methods in the table that the table does not tell."""
        listed = {entry.method for entry in self.contenders}
        return [
            note
            for note in self.notes
            if getattr(note, "kind", "") not in _SEEN_IN_THE_TABLE and listed & getattr(note, "methods", listed)
        ]

    def _finding(self) -> str:
        """The data, the goal, and how ordinary conformal prediction fares."""
        read = "{rows:,} rows, {num_classes:,} classes, top-1 accuracy {accuracy:.1%}.".format(**self.settings)
        goal = f"Sets should hold the true label {100 * (1 - self.settings['alpha']):.6g}% of the time."
        conditions = [wrapped(condition) for condition in self.conditions()]
        return "\n".join([f"{read} {goal}", *conditions, wrapped(self._ordinary_coverage(), indent="")])

    def _ordinary_coverage(self) -> str:
        overall, head, tail, rarest = map(_percent, self.coverages(self.contenders[0]))
        head_classes = self.settings["head_classes"]
        tail_classes = self.settings["num_classes"] - head_classes
        rarest_classes = int((self.bands == self.bands.max()).sum())

        text = "Ordinary conformal prediction"
        if self.settings["target"]:
            text += ", calibrated for that mix,"
        others = f"the other {tail_classes:,}" if tail_classes > 1 else "the other"
        text += f" covers {overall} of all rows: {head} for the {_classes(head_classes, 'commonest')} (the head)"
        text += f", {tail} for {others} (the tail)"
        if rarest_classes < tail_classes:
            text += f", and {rarest} for the {_classes(rarest_classes, 'rarest')}"
        return f"{text}."

    def advice(self, command: str | None) -> str:
        """A paragraph on the recommended method, and then the `command` and the Python that build it."""
        advice = self.recommendation
        is_partial_floor = advice.entry.method in FLOORS and not covers_bands(advice.entry)
        if advice.aim == "class" and is_partial_floor:
            sentences = self._reasons_for_a_floor()
        else:
            sentences = self._reasons_for_the_aim()

        empty_share = advice.entry.mean("empty_share")
        if empty_share > 0.01:
            sentences.append(
                f"{empty_share:.0%} of its sets are empty; add --no-empty to give them the most likely label."
            )
        sentences += advice.warnings

        rows = "fresh ones"
        if self.settings["counts_estimated"] and "class_counts" in advice.code:
            rows += ", with the training counts,"
        sentences.append(f"It was chosen on these rows, so calibrate it on {rows} for an exact guarantee.")

        paragraph = wrapped(" ".join(sentences), indent="")
        return f"{paragraph}\n\n{self.recipe(command, folded=True)}"

    def _reasons_for_a_floor(self) -> list[str]:
        """Why a floor below 1 − α is recommended, and what the full guarantee would cost."""
        name = self.plain_name(self.recommendation.entry)
        sentences = [
            f"Recommended: {name}, the highest coverage that each band can be guaranteed {self._within_budget()}."
        ]
        full = self.full_guarantee
        if full is not None:
            cost = f"{_size(full):.1f} labels a set; --size-budget {self._ratio(full):g} allows that"
            sentences.append(f"The full {100 * (1 - full.alpha):.6g}% in each band would take {cost}.")
        return sentences

    def _reasons_for_the_aim(self) -> list[str]:
        """What is recommended and for what, and what a larger budget would buy."""
        advice = self.recommendation
        wish = "the smallest sets" if advice.aim == "size" else f"{_AIMS[advice.aim]} {self._within_budget()}"
        sentences = [f"Recommended: {self.plain_name(advice.entry)}, for {wish}."]
        dearer = over_budget(self.contenders, advice)
        if dearer is not None:
            cost = f"{self._ratio(dearer):.1f} times; --size-budget allows that"
            sentences.append(f"{self.plain_name(dearer)} is evener, at {cost}.")
        return sentences

    def _within_budget(self) -> str:
        if self.baseline is self.contenders[0]:
            return f"within {self.budget:g} times the ordinary size"
        return f"within {self.budget:g} times the size of PAS's sets"

    def _ratio(self, entry: Entry) -> float:
        """The size budget that `entry` needs, rounded up to a tenth."""
        return math.ceil(10 * _size(entry) / _size(self.baseline)) / 10


def overview(
    bench: Bench, catalogue: Catalogue, *, tuning: str, aim: str, with_paper: bool, progress: bool
) -> Overview:
    """Measure the shortlist, after all of the paper's methods and scores if `with_paper`.

    The catalogue's size budget bounds the recommendation as well as tuning. Floors are sought only if no method that
    guarantees 1 − α in each band fits it.
    """
    tunings = protocols(tuning)
    candidates = []
    if with_paper:
        candidates += _for_files(catalogue, tunings)
    candidates += _shortlisted(bench, catalogue, tunings)
    by_code = {candidate.code: candidate for candidate in candidates}  # a method in both lists runs once

    found = measure_all(Overview, bench, catalogue, list(by_code.values()), tuning, progress=progress)
    hits = int((bench.logits.argmax(-1) == bench.labels).sum())
    found = replace(found, settings=found.settings | {"aim": aim, "accuracy": hits / bench.rows})

    if aim != "class":
        return found
    return _with_floors(found, bench, replace(catalogue, tuning=tunings[0]))


def _for_files(catalogue: Catalogue, tunings: Sequence[str]) -> list[Candidate]:
    """What --json and --csv list first, whether or not it is on the shortlist."""
    candidates = catalogue.candidates(PAPER_METHODS, PAPER_SCORES, tunings)
    for method, score in _IN_FILES:
        candidates += catalogue.candidates([method], [score], tunings)
    return candidates


def _shortlisted(bench: Bench, catalogue: Catalogue, tunings: Sequence[str]) -> list[Candidate]:
    """The methods of the shortlist that suit these rows, less the floors that have yet to be sought."""
    is_shifted = bench.weights is not None or bench.target is not None
    may_scale = bench.rows >= _ROWS_FOR_SCALING and not is_shifted
    candidates = []
    for method, score, scaled in SHORTLIST:
        has_given_floor = method == "pas-floor" and catalogue.floor is not None
        if method in FLOORS and not has_given_floor:
            continue
        if not scaled:
            candidates += catalogue.candidates([method], [score], tunings)
        elif may_scale:
            candidates += replace(catalogue, scaling=True).candidates([method], [score], tunings)
    return candidates


def _with_floors(found: Overview, bench: Bench, catalogue: Catalogue) -> Overview:
    """Add the highest floor that fits the size budget, unless 1 − α in each band already does."""
    full_size = math.inf if found.full_guarantee is None else _size(found.full_guarantee)
    if full_size <= found.limit:
        return found
    measured = {entry.code for entry in found.entries}
    entries = list(found.entries)
    for floor in floors_to_show(bench, catalogue, found.limit, full_size):
        if floor.code not in measured:
            entries.append(bench.measure(floor, found.head))
    notes, left_out = notes_of(bench, catalogue)
    return replace(found, entries=entries, notes=notes, left_out=left_out)


def _size(entry: Entry) -> float:
    return entry.mean("avg_size")


def _percent(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.1f}%"


def _classes(count: int, adjective: str) -> str:
    return f"{adjective} class" if count == 1 else f"{count:,} {adjective} classes"
