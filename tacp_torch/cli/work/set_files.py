"""Prediction sets written as text, CSV or JSON. Users' names and identifiers stay text in each."""

import csv
import io
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from tacp_torch.files import ModelOutputs
from tacp_torch.files.numbering import whole_numbers
from tacp_torch.serving import label_lists

_CHUNK = 2**20  # logits turned into Python lists at a time


class Result(NamedTuple):
    sets: Tensor  # bool [N, K]
    covered: Tensor | None  # bool [N], if the rows have labels
    labelled: Tensor | None  # bool [N], the rows among them that have one
    outputs: ModelOutputs
    names: Sequence[str] | None
    summary: dict[str, Any]
    answers: Sequence[Any] | None = None  # with a gate: each accepted row's label, and None for the others
    probs: Tensor | None = None  # [N, K], if the sets are to give them

    @property
    def id_key(self) -> str:
        """The heading of the identifiers: their own, unless they have none or it is one of ours."""
        own = self.outputs.origin.id_key if self.outputs.origin else None
        ours = ("row", "size", "set", "label", "covered", *self.further_headings)
        return own if own and not own.isdecimal() and own not in ours else "id"

    @property
    def further_headings(self) -> list[str]:
        headings = []
        if self.probs is not None:
            headings.append("set_probs")
        if self.answers is not None:
            headings += ["accepted", "answer"]
        return headings

    def lists(self) -> Iterator[tuple[list[Any], list[float] | None]]:
        """Each set's labels, and any probabilities of theirs, to four digits."""
        step = max(1, _CHUNK // self.sets.shape[1])
        for start in range(0, len(self.sets), step):
            sets, logits = self.sets[start : start + step], self.outputs.logits[start : start + step]
            if self.probs is None:
                yield from ((labels, None) for labels in label_lists(sets, logits, class_names=self.names))
                continue
            for pairs in label_lists(
                sets, logits, class_names=self.names, probabilities=self.probs[start : start + step]
            ):
                yield [label for label, _ in pairs], [float(f"{prob:.4g}") for _, prob in pairs]


def as_text(result: Result, only_ascii: bool) -> Iterator[str]:
    def show(label: str | int) -> str:
        """Quoted only if it could be misread, or could steer the terminal."""
        text = str(label)
        plain = text.isprintable() and not re.search(r'[,{}"]', text)
        return text if plain else json.dumps(text, ensure_ascii=only_ascii)

    ids = result.outputs.ids
    for row, (labels, probs) in enumerate(result.lists()):
        name = f" {show(ids[row])}" if ids else ""
        line = f"{row}{name}: {{{', '.join(map(show, labels))}}}"
        if probs is not None:
            line += f" {probs}"
        if result.answers is not None and result.answers[row] is not None:
            answer = show(result.answers[row]).replace("{", r"\u007b").replace("}", r"\u007d")  # braces mark the set
            line += f" accepted as {answer}"
        yield f"{line}\n"


def as_csv(result: Result, only_ascii: bool) -> Iterator[str]:
    """A set is one cell with a JSON list. It opens with "[", so no spreadsheet makes it a formula, date or number."""
    known, ids = _label_columns(result), result.outputs.ids
    yield (
        ",".join(["row", "size", "set", *known, *result.further_headings])
        + (f",{_text_cell(result.id_key)}" if ids else "")
        + "\n"
    )
    for row, (members, probs) in enumerate(result.lists()):
        cell = json.dumps(members, ensure_ascii=only_ascii)
        cell = re.sub(r';(?=[\s"]*[-+=@])', r"\\u003b", cell)  # in some locales a semicolon starts a new cell
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow([row, len(members), cell, *(v[row] for v in known.values())])
        cells = [line.getvalue()]
        if probs is not None:
            cells.append(f'"{probs}"')
        if result.answers is not None:
            answer = result.answers[row]
            cells += ["0", ""] if answer is None else ["1", _text_cell(str(answer))]
        if ids:
            cells.append(_text_cell(ids[row]))
        yield ",".join(cells) + "\n"


def _label_columns(result: Result) -> dict[str, list[Any]]:
    """Each row's label and whether its set holds it. Both are empty in a row without a label."""
    labels, covered, labelled = result.outputs.labels, result.covered, result.labelled
    if labels is None or covered is None or labelled is None:
        return {}
    columns = {"label": labels.tolist(), "covered": covered.int().tolist()}
    if numbers := whole_numbers(result.names):  # the sets list these, so a position would pass for another class
        by_place = dict(enumerate(numbers))
        columns["label"] = [by_place.get(place, place) for place in columns["label"]]
    present = labelled.tolist()
    return {
        heading: [cell if is_present else "" for cell, is_present in zip(cells, present, strict=True)]
        for heading, cells in columns.items()
    }


def _text_cell(text: str) -> str:
    """A CSV cell with an apostrophe wherever a spreadsheet, splitting at any separator, would find a formula."""
    if not re.fullmatch(r"-\d+", text):
        text = re.sub(r"""(^|[;\t\n])(?=[\s"]*[-+=@])""", r"\1'", text)
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'^0\d|^\s|\s$|[,;"\t\n]', text) else text


def as_json(result: Result, only_ascii: bool) -> Iterator[str]:
    ids = {"id_key": result.id_key, "ids": result.outputs.ids} if result.outputs.ids else {}
    about = {**result.summary, **ids}
    if result.answers is not None:
        about |= {"accepted": [answer is not None for answer in result.answers], "answer": result.answers}
    yield json.dumps(about, ensure_ascii=only_ascii).removesuffix("}")
    yield from _json_lines("sets", (members for members, _ in result.lists()), only_ascii)
    if result.probs is not None:
        yield from _json_lines("set_probs", (probs for _, probs in result.lists()), only_ascii)
    yield "}\n"


def _json_lines(key: str, rows: Iterator[Any], only_ascii: bool) -> Iterator[str]:
    yield f', "{key}": ['
    for row, entry in enumerate(rows):
        yield ("," if row else "") + "\n  " + json.dumps(entry, ensure_ascii=only_ascii)
    yield "\n]"
