"""Matching a file of sets with a predictor's classes, and with the labels and groups of its rows."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tacp_torch.cli import terminal
from tacp_torch.cli.parts import flag
from tacp_torch.cli.work.served_sets import ServedSets
from tacp_torch.files.labels import as_labels, may_be_labels, pick_labels
from tacp_torch.files.names import GROUPS, IDS, LABELS, NAMES, listing
from tacp_torch.files.side_files import read_labels, read_per_class
from tacp_torch.files.table import as_number, is_number, without_zero_decimals
from tacp_torch.files.values import PADDING, Classes, as_array, as_groups, as_names, as_texts
from tacp_torch.monitoring.columns import Given
from tacp_torch.monitoring.served import members_of_lists
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.class_names import folded, misplaced
from tacp_torch.support.messages import ConformalError

_BLANK = re.compile(r"|nan|#?n/?a|<na>|null|none")
_NOT_IDENTIFIERS = ("size", "covered", "set_probs", "accepted", "answer")


class ServedRows(NamedTuple):
    """What an audit takes of the file, less its `padding_rows`."""

    sets: Tensor
    given: Given
    group_names: dict[int, str]
    padding_rows: int


def match_rows(args: argparse.Namespace, predictor: ConformalPredictor, served: ServedSets) -> ServedRows:
    """Also gives `predictor` the names that the sets are written in, and says on stderr what was read."""
    _check_options(args, predictor, served)
    classes = predictor.thresholds.shape[-1]
    predictor.class_names = names = _class_names(args, predictor.class_names, classes)
    sets = _members(args, served, classes, names)
    terminal.report("read", f"{len(sets):,} sets of {classes:,} classes from {args.file}.")

    cells, where = _column(args, served, args.labels_key, is_labels=True)
    texts = np.array([without_zero_decimals(text.strip()) for text in cells])
    blank = np.isin(texts, [text for text in set(texts.tolist()) if _is_blank(text, names)])
    if blank.all():
        raise ValueError(f"Every label in {where} is blank, and sets can be audited only against labels. Add some.")
    unknown_index = predictor.unknown_index if args.unknown_index is None else args.unknown_index
    ignore_index = PADDING - 1 if unknown_index == PADDING else PADDING
    labels = np.full(len(texts), ignore_index)
    labels[~blank] = _places(args, texts[~blank], where, sets.numpy()[~blank], names, unknown_index)
    terminal.report("read", f"labels for {(~blank).sum():,} of them from {where}.")

    kept = blank | (labels != ignore_index)
    groups, group_names = _groups(args, predictor, served, kept)
    given = Given(torch.from_numpy(labels[kept]), groups=groups, ignore_index=ignore_index, unknown_index=unknown_index)
    return ServedRows(sets[torch.from_numpy(kept)], given, group_names, int((~kept).sum()))


def _check_options(args: argparse.Namespace, predictor: ConformalPredictor, served: ServedSets) -> None:
    for name in ("probs", "logits", "logits_key"):
        if getattr(args, name):
            raise ValueError(f"{args.file} holds sets, and no logits. Leave out {flag(name)}.")
    if args.weights_key is not None and not predictor.needs_weights:
        raise ValueError(f"{args.predictor} was calibrated without weights. Leave out --weights-key.")
    if served.alpha not in (None, predictor.alpha):
        raise ValueError(
            f"{args.file} was made at alpha {served.alpha}, but {args.predictor} has {predictor.alpha}. Give the "
            "predictor that made the sets."
        )


def _class_names(args: argparse.Namespace, saved: Sequence[str] | None, classes: int) -> Sequence[str] | None:
    if args.class_names is None:
        return saved
    found = read_per_class(Path(args.class_names), NAMES, args.names_key, classes)
    names = as_names(found.value, found.where, classes)
    if saved and (name := misplaced(names, saved)) is not None:
        raise ValueError(
            f"{args.class_names} has the classes in another order than {args.predictor}, as {name!r} shows. List them "
            "in the order of the logits."
        )
    return names


def _members(args: argparse.Namespace, served: ServedSets, classes: int, names: Sequence[str] | None) -> Tensor:
    listed = {label for members in served.lists for label in members if isinstance(label, str)}
    strangers = listed - set(names or ())
    meanings: dict[str, int | str] = {}
    if strangers and served.all_text and all(map(str.isdecimal, listed)):
        meanings = {label: int(label) for label in listed}
    elif len(by_folded := {folded(name): name for name in names or ()}) == classes:  # an editor may respell accents
        meanings = {label: by_folded.get(folded(label), label) for label in strangers}
    lists = served.lists
    if meanings:
        lists = [[meanings.get(label, label) if isinstance(label, str) else label for label in own] for own in lists]
    try:
        return members_of_lists(lists, classes, names)
    except ConformalError as error:
        remedy = "Give the predictor that made the sets, and the file as `tacp predict` wrote it."
        if error.kind == "no-such-name":
            remedy = "List the names that the sets use with --class-names, in the order of the logits."
        raise ValueError(f"{args.file}: {error.cause} {remedy}") from None


def _column(args: argparse.Namespace, served: ServedSets, key: str | None, *, is_labels: bool) -> tuple[list[str], str]:
    """The cells of the labels or the groups, from the file of sets or that of the labels; and where they were."""
    path, columns = Path(args.file), served.columns
    if args.labels is not None and (is_labels or key not in columns):
        return _from_labels_file(args, served, key)
    if key is None:
        key = pick_labels({name: cells for name, cells in columns.items() if may_be_labels(name)}, path)
    if key is None:
        raise ValueError(
            f"{path} holds sets without labels, and sets can be audited only against labels. Give their file with "
            "--labels, or their column with --labels-key. To test drift, audit the logits."
        )
    role = LABELS if is_labels else GROUPS
    role.find(list(columns), key, path)
    return columns[key], f"column {key!r} of {path}"


def _from_labels_file(args: argparse.Namespace, served: ServedSets, key: str | None) -> tuple[list[str], str]:
    path, rows = Path(args.file), len(served.lists)
    ours = {name: cells for name, cells in served.columns.items() if name not in _NOT_IDENTIFIERS}
    ours = {name: cells for name, cells in ours.items() if not may_be_labels(name) and name != key}
    if args.id_key is not None:
        if served.all_text and "id" in ours:  # that format has no headings
            ours[args.id_key] = ours["id"]
        IDS.find(list(ours), args.id_key, path)
        ours = {args.id_key: ours[args.id_key]}
    found = read_labels(Path(args.labels), key, path, rows, (), ours)
    if found.one_hot:
        raise ValueError(f"{args.labels} has one-hot labels. Beside sets, give them as one column.")
    cells = as_array(found.value, found.where)
    if cells.size != rows:
        cause = f"{found.where} has {cells.size:,} entries for the {rows:,} sets of {path}."
        raise ValueError(f"{cause} Give one for each.")
    pairing = "paired in order" if found.joined_on is None else f"joined on {found.joined_on!r}"
    return as_texts(cells.reshape(-1)), f"{found.where}, {pairing}"


def _is_blank(text: str, names: Sequence[str] | None) -> bool:
    return _BLANK.fullmatch(folded(text)) is not None and folded(text) not in map(folded, names or ())


def _places(
    args: argparse.Namespace,
    texts: np.ndarray,
    where: str,
    sets: np.ndarray,
    names: Sequence[str] | None,
    unknown_index: int | None,
) -> np.ndarray:
    """The labels' classes. Where numbers may be names or positions, the `sets` tell, since one reading is at chance."""
    classes = sets.shape[1]
    if args.first_label is not None:
        numbers = range(args.first_label, args.first_label + classes)
        return as_labels(texts, where, Classes(classes, names, numbers), unknown_index)
    spellings = {as_number(name): name for name in names or () if is_number(name)}
    cells = set(texts.tolist()) - {str(PADDING), str(unknown_index)}
    if not spellings:
        return as_labels(texts, where, Classes(classes, names), unknown_index)

    # A reader or a spreadsheet may have turned the name 007 into 7.
    respelt = {cell: spellings.get(as_number(cell), cell) for cell in cells - set(names or ()) if is_number(cell)}
    as_named = np.array([respelt.get(text, text) for text in texts.tolist()])
    if not cells <= set(map(str, range(classes))):
        return as_labels(as_named, where, Classes(classes, names), unknown_index)
    by_position = as_labels(texts, where, Classes(classes), unknown_index)
    if not {respelt.get(cell, cell) for cell in cells} <= set(names or ()):
        return by_position
    by_name = as_labels(as_named, where, Classes(classes, names), unknown_index)
    if np.array_equal(by_name, by_position):
        return by_name

    known = np.flatnonzero((by_name >= 0) & (by_name < classes))
    readings = {"names": by_name, "positions": by_position}
    shares = {kind: sets[known, places[known]].mean() for kind, places in readings.items()}
    best, other = sorted(shares, key=shares.__getitem__, reverse=True)
    terminal.report(
        "read",
        f"the numbers in {where} could be the classes' names or their positions. They were taken for {best}, of which "
        f"the sets hold {shares[best]:.1%}, against {shares[other]:.1%} as {other}. --first-label 0 says positions.",
    )
    return readings[best]


def _groups(
    args: argparse.Namespace, predictor: ConformalPredictor, served: ServedSets, kept: np.ndarray
) -> tuple[Tensor | None, dict[int, str]]:
    if predictor.group_ids is None:
        if args.groups_key is not None:
            cause = f"{args.predictor} was calibrated without groups, so no group has a promise."
            raise ValueError(f"{cause} Leave out --groups-key.")
        return None, {}
    if args.groups_key is None:
        raise ValueError(
            f"{args.predictor} was calibrated with groups, so its promises need them for these rows too. Name their "
            f"column in {args.file} or in the file of --labels with --groups-key."
        )
    cells, where = _column(args, served, args.groups_key, is_labels=False)
    groups, names = as_groups(np.array(cells)[kept], where)
    known = set(predictor.group_ids.tolist())
    if unseen := [name for group, name in names.items() if group not in known]:
        raise ValueError(f"{args.predictor} has no threshold for {listing(unseen)} in {where}. Check the spelling.")
    terminal.report("read", f"groups from {where}.")
    return groups, names
