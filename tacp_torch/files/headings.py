"""What the headings of a table say about its class columns: which they are, their order, names and numbers."""

import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from tacp_torch.files.names import LOGITS, PROBS, Role, is_detail, is_statistic, names_scores, plain, says_probabilities
from tacp_torch.files.probabilities import full_share
from tacp_torch.files.table import Table, is_number
from tacp_torch.support.class_names import folded, without_common_words

_NUMBERED = re.compile(r"(.*?)[\W_]*?((?:(?<![^\W_])-)?\d+)(?:\.0)?\W*")
_BETWEEN_WORDS = re.compile(r"(?<=[^\W_])[\W_]+(?=[^\W_])|(?<=[a-z])(?=[A-Z])")


@dataclass(frozen=True)
class Family:
    """Columns whose headings have `affix` in common, such as `prob` in `prob_cat`.

    Attributes:
        names: What is left of each heading.
        certain: Whether the headings or the user leave no doubt that each column is a class.
    """

    affix: str
    columns: list[int]
    names: list[str]
    certain: bool = False

    def covers(self, labels: set[str]) -> bool:
        return bool(labels) and labels <= {folded(name) for name in self.names}


def numbers_in(headings: Sequence[str]) -> list[int] | None:
    """The numbers in headings that differ in nothing else.

    >>> numbers_in(["logit-2", "logit-1"]), numbers_in(["p_-1", "p_1"]), numbers_in(["a1", "b2"])
    ([2, 1], [-1, 1], None)
    """
    matches = [match for heading in headings if (match := _NUMBERED.fullmatch(heading))]
    if len(matches) < len(headings) or len({plain(match[1]) for match in matches}) != 1:
        return None
    return [int(match[2]) for match in matches]


def is_run(numbers: Sequence[int]) -> bool:
    """Whether `numbers` are 0, 1, 2, ... or 1, 2, 3, ..., in any order."""
    return min(numbers) in (0, 1) and sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers)))


def find_family(table: Table, columns: list[int], role: Role, labels: set[str]) -> Family:
    """Those of `columns` whose headings mark them as scores, or else all of them. `labels` are folded class names."""
    everything = Family("", columns, [table.names[j] for j in columns])
    if table.header is None:
        return everything
    families = _families(table, columns)
    if everything.covers(labels):  # then a family without those classes holds something else
        needed = {j for j in columns if folded(table.names[j]) in labels}
        families = {key: f for key, f in families.items() if f.covers(labels) or needed <= {*f.columns}}
    numbered = {stem: family for (kind, stem), family in families.items() if kind == "number"}

    stem = role.find(list(numbered), None, table.path)
    if stem is None:
        stem = next((s for s, f in numbered.items() if s in ("", "class") or f.columns == columns), None)
    if stem is not None:
        return numbered[stem]
    prefixes = [affix for side, affix in families if side == "before" and "_" not in affix]
    if (prefix := role.find(prefixes, None, table.path)) is not None:
        return families["before", prefix]

    undescribed = {j for j in columns if not is_statistic(table.names[j]) and not is_detail(table.names[j])}

    def is_backed(family: Family) -> bool:
        """An affix such as `p` may be part of some classes' names, so it needs more than itself."""
        whole = undescribed <= {*family.columns}
        if not names_scores(family.affix):
            return whole and not is_detail(family.affix)
        if whole or _preference(family, role) < 2 or family.covers(labels):
            return True
        first = table.cells(0)
        return all(is_number(first[j]) for j in family.columns) and bool(full_share(table.numbers(family.columns)))

    backed = [family for family in families.values() if is_backed(family)]
    backed.sort(
        key=lambda f: (_preference(f, role), not f.covers(labels), -len(f.columns), not f.certain, -len(f.affix))
    )
    if not backed:
        return everything
    best = backed[0]
    rivals = [
        f
        for f in backed
        if _preference(f, role) == _preference(best, role) and {*f.columns}.isdisjoint(best.columns)
        if f.covers(labels) == best.covers(labels)
    ]
    if rivals:
        found = [family.affix for family in (best, *rivals)]
        raise ValueError(f"{table.path} has more than one candidate for {role.what}. {role.choices(found)}")
    return best


def keyed_family(table: Table, columns: list[int], key: str) -> Family:
    """The columns that `key` picks: by how their headings start or end, or as a list such as `cat,dog:fox`."""
    names, families = table.names, _families(table, columns)
    if table.header and (family := families.get(("number", plain(key)))):
        return family
    for side, has in (("before", str.startswith), ("after", str.endswith)):
        if len(chosen := [j for j in columns if table.header and has(names[j], key)]) > 1:
            rests = [names[j].removeprefix(key) if side == "before" else names[j].removesuffix(key) for j in chosen]
            return Family(key, chosen, [re.sub(r"^[\W_]+|[\s_.-]+$", "", rest) for rest in rests])
    if family := families.get(("before", plain(key))) or families.get(("after", plain(key))):
        return family
    chosen = []
    for item in key.split(","):
        ends = [table.position(end.strip()) for end in ([item] if item in names else item.split(":"))]
        first, last = ends[0], ends[-1]
        if first is None or last is None or len(ends) > 2:
            raise ValueError(
                f"No columns of {table.path} start with {key!r}, and none is named {item!r}. {LOGITS.choices(names)}"
            )
        chosen += [j for j in columns if first <= j <= last] if len(ends) == 2 else [first]
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"--logits-key {key} names a column of {table.path} twice. Name each class once.")
    whole = [f for (kind, _), f in _families(table, chosen).items() if kind != "number" and f.columns == chosen]
    family = max(whole, key=lambda f: len(f.affix), default=Family("", chosen, [names[j] for j in chosen]))
    return Family(family.affix, chosen, family.names, certain=True)


def first_of_several(family: Family) -> list[int]:
    """The first model's columns, if headings such as `logit_a_cat` and `logit_b_cat` list the classes several times."""
    for split in (str.partition, str.rpartition):
        parts = [split(plain(name), "_") for name in without_common_words(family.names)]
        models, classes = {part[0] for part in parts}, {part[2] for part in parts}
        is_grid = len(models) > 1 and len(classes) > 1 and len(models) * len(classes) == len({*parts})
        if is_grid and (family.affix or all(map(str.isdecimal, classes))):
            return [j for j, part in zip(family.columns, parts, strict=True) if part[0] == parts[0][0]]
    return []


def option_for(table: Table, chosen: Sequence[int], columns: Sequence[int]) -> str:
    """The --logits-key, with its value, that picks `chosen` out of `columns`."""

    def spell(j: int) -> str:
        name = table.names[j]
        return name if re.fullmatch(r"[^-,:][^,:]*", name) and table.position(name) == j else str(j)

    runs = [list(run) for picked, run in groupby(columns, set(chosen).__contains__) if picked]
    key = ",".join(spell(run[0]) + (f":{spell(run[-1])}" if len(run) > 1 else "") for run in runs)
    return f"--logits-key {shlex.quote(key)}"


def class_names(headings: Sequence[str], rests: Sequence[str], labels: set[str]) -> tuple[str, ...] | None:
    """The headings less what they have in common, in the form that the labels use, if those are names."""
    forms = [rests, headings, without_common_words(headings)]
    names = max(forms, key=lambda form: len(labels & {folded(name) for name in form}))
    return tuple(names) if all(names) else None


def _preference(family: Family, role: Role) -> int:
    """0 for the kind of scores that `role` asks for, 1 for the other kind, and 2 if the headings do not say."""
    if says_probabilities(family.affix):
        return int(role is not PROBS)
    return int(role is PROBS) if "log" in family.affix else 2


def _families(table: Table, columns: list[int]) -> dict[tuple[str, str], Family]:
    """Families such as logit_0, logit_1 or p_cat, p_dog or cat_prob, dog_prob, by their kind and their affix."""
    found: dict[tuple[str, str], Family] = {}
    for j in columns:
        splits = [(side, plain(affix), rest) for side, affix, rest in _splits(table.names[j]) if names_scores(affix)]
        if match := _NUMBERED.fullmatch(table.names[j]):
            splits.append(("number", plain(match[1]), match[2] if names_scores(match[1]) else table.names[j]))
        for kind, affix, rest in splits:
            certain = kind == "number" and (names_scores(affix) or affix == "class")
            family = found.setdefault((kind, affix), Family(affix, [], [], certain))
            family.columns.append(j)
            family.names.append(rest)
    return {key: family for key, family in found.items() if len(family.columns) > 1}


def _splits(heading: str) -> Iterator[tuple[str, str, str]]:
    for gap in _BETWEEN_WORDS.finditer(heading):
        start, end = heading[: gap.start()], heading[gap.end() :]
        yield "before", start, end.rstrip(")]") if gap[0].endswith(("(", "[")) else end
        yield "after", end, start + gap[0].rstrip(" _.-:([")
