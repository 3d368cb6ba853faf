"""Measuring the methods that the options ask for, and showing and writing the outcome."""

import argparse
import json
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tacp_torch.cli.inputs import reading_flags
from tacp_torch.cli.parts import flags_of, needs_counts
from tacp_torch.cli.remedies import in_flags
from tacp_torch.cli.work.reading import known_rows, load_data, padding_note, report_reading
from tacp_torch.cli.work.shift import mix_note, target_mix
from tacp_torch.comparison import Comparison, compare, frontier
from tacp_torch.comparison.advised import Advised
from tacp_torch.comparison.bench import Bench, Note
from tacp_torch.comparison.overview import Overview, overview
from tacp_torch.comparison.report import catalogue_for
from tacp_torch.comparison.tables import csv_text, printable
from tacp_torch.engine.diagnostics.agreement import check_agreement
from tacp_torch.files import ModelOutputs
from tacp_torch.plots import comparison_figure, figure_format, save_figure
from tacp_torch.scores import LAC
from tacp_torch.support.atomic import atomic_write
from tacp_torch.support.warning import collected_warnings, warn

_OPTIONS = ("alpha", "eta", "temperature", "grids", "confidence", "scaling", "max_size", "floor")
_MORE = "More: --methods paper (the paper's tables), --frontier (every setting), --plot FILE.png, --help."


def run(args: argparse.Namespace, names: Mapping[str, Sequence[str]]) -> None:
    """`names` holds the scores and the methods, where the options name them."""
    if args.plot is not None:
        figure_format(args.plot)
    name, data = load_data(args)
    target = target_mix(args, data)
    found = _measure(args, names, data, target)
    report_reading(args, data)
    for note in (padding_note(data), mix_note(args, data)):
        if note is not None:
            found = replace(found, notes=[*found.notes, note])
    shown = replace(found, notes=[_worded(note) for note in _warn_of_labels(args, data, found.notes)])
    command = _command(args, found) if isinstance(found, Advised) else None
    try:  # the files come first in case the reader of stdout has gone, and a failed write loses no figures
        _write(args, name, found, command)
    finally:
        text = shown.text(command and printable(command)) if isinstance(shown, Advised) else str(shown)
        print(f"Data: {printable(name)}\n{text}" + f"\n\n{_MORE}" * isinstance(shown, Overview))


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


def _write(args: argparse.Namespace, name: str, found: Comparison, command: str | None) -> None:
    if args.json is not None:
        report = {"data": name, **found.as_dict()}
        if command is not None:
            report["recommendation"]["command"] = command
        with atomic_write(args.json) as file:
            file.write(json.dumps(report, indent=2, allow_nan=False).encode() + b"\n")
    if args.csv is not None:
        shared = {"data": name, **{key: found.settings[key] for key in ("alpha", "eta", "trials")}}
        with atomic_write(args.csv) as file:
            file.write(csv_text([shared | record for record in found.records()]).encode())
    if args.plot is not None:
        save_figure(comparison_figure(found, title=name), args.plot)
