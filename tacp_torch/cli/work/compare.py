"""Measuring the methods that the options ask for, and showing and writing the outcome."""

import argparse
import json
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from tacp_torch.cli import terminal
from tacp_torch.cli.inputs import reading_flags
from tacp_torch.cli.parts import flag, flags_of, needs_counts
from tacp_torch.cli.remedies import in_flags
from tacp_torch.cli.work.reading import known_rows, load_data, padding_note, report_reading
from tacp_torch.cli.work.shift import mix_note, target_mix
from tacp_torch.comparison import Comparison, Frontier, compare, frontier, side_by_side
from tacp_torch.comparison.advised import Advised
from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.notes import Note
from tacp_torch.comparison.overview import Overview, overview
from tacp_torch.comparison.report import catalogue_for
from tacp_torch.comparison.result import printed, wrapped
from tacp_torch.comparison.shortlist import legend
from tacp_torch.comparison.tables import Table, csv_text, printable
from tacp_torch.comparison.tradeoff import listed_entries
from tacp_torch.engine.diagnostics.agreement import check_agreement
from tacp_torch.files import ModelOutputs
from tacp_torch.plots import comparison_figure, figure_format, save_figure
from tacp_torch.plots.comparisons import stacked_figure
from tacp_torch.scores import LAC
from tacp_torch.support.atomic import atomic_write
from tacp_torch.support.messages import ConformalError, Message
from tacp_torch.support.warning import collected_warnings, warn

_OPTIONS = ("alpha", "eta", "temperature", "grids", "confidence", "scaling", "max_size", "floor")
_MORE = "More: --methods paper (the paper's tables), --frontier (every setting), --plot FILE.png, --help."
_SIDE_FILES = ("labels", "counts", "class_names")


class Outcome(NamedTuple):
    """What one FILE showed, and the `command` that builds its recommended method, if it has one."""

    data: str
    found: Comparison
    command: str | None


def run(args: argparse.Namespace, names: Mapping[str, Sequence[str]]) -> None:
    """`names` holds the scores and the methods, where the options name them."""
    if args.plot is not None:
        figure_format(args.plot)
    name, data = load_data(args)
    outcome = _outcome(args, names, name, data, target_mix(args, data))
    found, command = outcome.found, outcome.command
    shown = replace(found, notes=[_worded(note) for note in _warn_of_labels(args, data, found.notes)])
    try:  # the files come first in case the reader of stdout has gone, and a failed write loses no figures
        _write(args, _report(outcome), [outcome], found.tables(percentiles=args.percentiles))
        if args.plot is not None:
            save_figure(comparison_figure(found, title=name), args.plot)
    finally:
        if isinstance(shown, Advised):
            text = shown.text(command and printable(command), percentiles=args.percentiles)
        else:
            text = printed(shown, percentiles=args.percentiles)
        print(f"Data: {printable(name)}\n{text}" + f"\n\n{_MORE}" * isinstance(shown, Overview))


def run_side_by_side(runs: Sequence[argparse.Namespace], names: Mapping[str, Sequence[str]]) -> None:
    """`runs` are the options for each FILE. All are read before any is measured, so that a bad one shows at once."""
    args = runs[0]
    if args.plot is not None:
        figure_format(args.plot)
    for option in _SIDE_FILES:
        if getattr(args, option) is not None:
            terminal.report("note", f"{flag(option)} {getattr(args, option)} serves every FILE.")
    loaded = []
    for own in runs:
        with _naming(own.file):
            name, data = load_data(own)
            loaded.append((name, data, target_mix(own, data)))

    outcomes = {}
    for heading, own, (name, data, target) in zip(_headings([own.file for own in runs]), runs, loaded, strict=True):
        with _naming(name):
            outcomes[heading] = _outcome(own, names, name, data, target)
        _warn_of_labels(own, data, [])  # a kind of warning shows once, so each file keeps its notes

    comparisons = {heading: outcome.found for heading, outcome in outcomes.items()}
    table = side_by_side(comparisons, percentiles=args.percentiles)
    try:
        report = {"comparisons": [_report(outcome) for outcome in outcomes.values()]}
        _write(args, report, list(outcomes.values()), [table])
        if args.plot is not None:
            save_figure(stacked_figure(comparisons), args.plot)
    finally:
        print(_text_side_by_side(table, list(outcomes.values())))


@contextmanager
def _naming(file: str) -> Iterator[None]:
    """Make an error say which `file` it is about, unless it does."""
    try:
        yield
    except ValueError as error:
        if file in str(error):
            raise
        if isinstance(error, ConformalError):
            cause = Message(f"{file}: ", error.cause_message)
            raise ConformalError(cause, error.remedy_message, kind=error.kind) from error
        raise ValueError(f"{file}: {error}") from error


def _headings(files: Sequence[str]) -> list[str]:
    """The names without folder and suffix, if those tell the files apart."""
    stems = [Path(file).stem for file in files]
    return stems if len(set(stems)) == len(stems) else list(files)


def _text_side_by_side(table: Table, outcomes: Sequence[Outcome]) -> str:
    """The table, and then what each file has to say for itself."""
    bare = replace(table, notes=(), left_out=())  # the notes on each file repeat what it left out
    parts = ["\n".join([bare.text(), *(wrapped(printable(note)) for note in table.notes)])]
    overviews = [outcome.found for outcome in outcomes if isinstance(outcome.found, Overview)]
    if overviews:
        parts.append(legend(row for found in overviews for row in found.listed()))
    for outcome in outcomes:
        paragraphs = _paragraphs(outcome)
        if paragraphs:
            parts.append(f"Data: {printable(outcome.data)}\n" + "\n\n".join(paragraphs))
    return "\n\n".join(parts)


def _paragraphs(outcome: Outcome) -> list[str]:
    """The coverage of any groups of rows, any recommendation, and the notes."""
    found, command = outcome.found, outcome.command and printable(outcome.command)
    entries, notes, advice = found.entries, found.notes, ""
    if isinstance(found, Overview):
        entries, notes, advice = found.contenders, found.notes_to_show(), found.advice(command)
    elif isinstance(found, Frontier):
        entries, advice = listed_entries(found), found.recommendation.text(found.recipe(command), said=found.left_out)
    groups = [table.text() for table in found.group_tables(entries)]
    remarks = "\n".join(wrapped(f"Note: {_worded(note)}") for note in notes)
    return list(filter(None, [*groups, advice, remarks]))


def _outcome(
    args: argparse.Namespace,
    names: Mapping[str, Sequence[str]],
    name: str,
    data: ModelOutputs,
    target: list[float] | None,
) -> Outcome:
    found = _measure(args, names, data, target)
    report_reading(args, data)
    if (padding := padding_note(data)) is not None:
        found = replace(found, notes=[*found.notes, padding], left_out=[*found.left_out, padding])
    if (mix := mix_note(args, data)) is not None:
        found = replace(found, notes=[*found.notes, mix])
    return Outcome(name, found, _command(args, found) if isinstance(found, Advised) else None)


def _measure(
    args: argparse.Namespace, names: Mapping[str, Sequence[str]], data: ModelOutputs, target: list[float] | None
) -> Comparison:
    assert data.labels is not None
    rows: dict[str, Any] = {"trials": args.trials, "seed": args.seed, "inputs": data.inputs, "target": target}
    rows |= {"weights": data.weights, "groups": data.groups, "group_names": data.group_names}
    rows |= {"unknown_index": args.unknown_index}
    options = {name: getattr(args, name) for name in _OPTIONS}
    options |= {"size_budget": args.size_budget} if args.size_budget is not None else {}
    if not names and not args.frontier:
        bench = Bench(data.logits, data.labels, data.class_counts, **rows)
        with_paper = args.json is not None or args.csv is not None
        catalogue, aim = catalogue_for(bench, **options), args.aim or "class"
        return overview(bench, catalogue, tuning=args.tuning, aim=aim, with_paper=with_paper, progress=True)
    options |= {**rows, **names, **({"aim": args.aim} if args.aim else {})}
    measure: Callable[..., Comparison] = frontier if args.frontier else compare
    return measure(
        data.logits, data.labels, class_counts=data.class_counts, tuning=args.tuning, progress=True, **options
    )


def _warn_of_labels(args: argparse.Namespace, data: ModelOutputs, notes: Sequence[str]) -> list[str]:
    """Labels that do not fit spoil every method, so they get one warning. Return the notes on other matters."""
    with collected_warnings() as messages:
        check_agreement(*known_rows(args, data), inputs=data.inputs, score=LAC(temperature=args.temperature))
    for message in messages:
        warn(message)
    said = {message.kind for message in messages}
    return [note for note in notes if getattr(note, "kind", None) not in said]


def _worded(note: str) -> str:
    return note.worded_as(in_flags(note.message)) if isinstance(note, Note) else note


def _command(args: argparse.Namespace, found: Advised) -> str:
    """The `tacp calibrate` that builds the recommended method from the same files."""
    entry = found.recommendation.entry
    method = flags_of(entry.predictor, {"bands": entry.setting.get("bands"), "eta": args.eta})
    if found.settings["counts_estimated"] and needs_counts(entry.predictor):
        method.append("--estimate-counts")
    file = "FILE" if args.file is None else "./" * args.file.startswith("-") + args.file
    reading = reading_flags(args, with_target="label-weighted" in method)
    return shlex.join(["tacp", "calibrate", file, *reading, "-o", "predictor.tacp", *method])


def _report(outcome: Outcome) -> dict[str, Any]:
    report = {"data": outcome.data, **outcome.found.as_dict()}
    if outcome.command is not None:
        report["recommendation"]["command"] = outcome.command
    return report


def _write(
    args: argparse.Namespace, report: Mapping[str, Any], outcomes: Sequence[Outcome], tables: Sequence[Table]
) -> None:
    if args.json is not None:
        with atomic_write(args.json) as file:
            file.write(json.dumps(report, indent=2, allow_nan=False).encode() + b"\n")
    if args.csv is not None:
        records = []
        for name, found, _ in outcomes:
            shared = {"data": name, **{key: found.settings[key] for key in ("alpha", "eta", "trials")}}
            records += [shared | record for record in found.records()]
        with atomic_write(args.csv) as file:
            file.write(csv_text(records).encode())
    if args.latex is not None:
        with atomic_write(args.latex) as file:
            file.write("\n".join(table.latex() for table in tables).encode())
