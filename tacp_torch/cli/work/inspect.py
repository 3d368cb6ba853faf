"""Describing saved predictors."""

import argparse
from collections.abc import Iterator, Sequence

from tacp_torch.cli.work.saved import open_saved
from tacp_torch.gate.auto_accept import AutoAccept, bands_of_gate
from tacp_torch.gate.results import calibration_rows as rows_of_gate
from tacp_torch.gate.results import share_accepted
from tacp_torch.metrics.bands import bands_of
from tacp_torch.monitoring.promises import calibration_rows
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.saving.files import names_in
from tacp_torch.support.part import Part, brief
from tacp_torch.support.text import printable, span

_ENDS = 5  # of a long list, this many entries are shown at each end


def run(args: argparse.Namespace) -> None:
    blocks = []
    for name in names_in(args.file) if args.name is None else [args.name]:
        predictor = open_saved(args.file, name)
        facts = [] if name is None else [("Name", name)]
        if isinstance(predictor, AutoAccept):
            facts += _gate_facts(predictor, args.all_names)
        else:
            facts += _facts(predictor, args.all_names)
        width = max(len(heading) for heading, _ in facts) + 2
        blocks.append("\n".join(f"{heading + ':':<{width}}{printable(text)}" for heading, text in facts))
        if isinstance(predictor, AutoAccept):
            continue
        is_single = predictor.is_calibrated and not predictor.calibration.trial_shape
        if is_single and bands_of(predictor, predictor.thresholds) is not None:
            blocks.append(str(predictor.band_summary()))
    print("\n\n".join(blocks))


def _facts(predictor: ConformalPredictor, all_names: bool) -> Iterator[tuple[str, str]]:
    parts = [value for value in predictor.arguments().values() if isinstance(value, Part)]
    yield "Method", ", ".join(f"{type(part).__name__}({_options(part)})" for part in parts)
    yield "Options", _options(predictor, always=("alpha", "inputs"))
    yield from _common_facts(predictor, all_names)
    if not predictor.is_calibrated:
        return
    if predictor.calibration.trial_shape:
        yield "Rows", f"those of {len(predictor.thresholds):,} trials, each with thresholds of its own"
    else:
        yield from _calibration_facts(predictor)


def _common_facts(saved: ConformalPredictor | AutoAccept, all_names: bool) -> Iterator[tuple[str, str]]:
    yield "Promise", saved.guarantee
    if saved.num_classes is not None:
        yield "Classes", f"{saved.num_classes:,}"
    names = saved.class_names
    yield "Class names", "none" if names is None else _listed([repr(name) for name in names], all_names)
    if not saved.is_calibrated:
        yield "Rows", "none, since it was saved before it was calibrated"


def _gate_facts(gate: AutoAccept, all_names: bool) -> Iterator[tuple[str, str]]:
    yield "Method", "AutoAccept"
    yield "Options", _options(gate, always=("inputs",))
    yield from _common_facts(gate, all_names)
    if not gate.is_calibrated:
        return
    yield "Rows", f"{rows_of_gate(gate):,}, of which it accepts {share_accepted(gate):.1%}"
    if gate.groups is not None:
        members = bands_of_gate(gate, len(gate.groups)).members()
        yield "Groups", _listed([f"{name} ({int(gate.class_rows[own].sum()):,} rows)" for name, own in members.items()])
    threshold = gate.threshold.double()
    yield "Threshold", f"log-odds of {float(threshold):g}, a top probability of {float(threshold.sigmoid()):g}"


def _calibration_facts(predictor: ConformalPredictor) -> Iterator[tuple[str, str]]:
    rows = calibration_rows(predictor)
    yield "Rows", _rows_used(predictor, int(rows.sum()))
    if predictor.needs_weights:
        yield "Weights", "the rows had weights, so new rows need theirs"
    if predictor.group_ids is not None:
        sizes = zip(predictor.group_ids.tolist(), rows.sum(1), strict=True)
        yield "Groups", _listed([f"{group} ({int(size):,} rows)" for group, size in sizes])
    if tuned := predictor.tuned:
        yield "Settings", ", ".join(f"{name}={span(values.flatten().tolist())}" for name, values in tuned.items())
    yield "Thresholds", span(predictor.thresholds.flatten().tolist())
    summary = predictor.calibration.row_summary
    kept = "no summary" if summary is None else f"a summary of {int(summary.predicted.sum()):,} rows"
    yield "For drift", f"{kept} to compare new rows with"


def _rows_used(predictor: ConformalPredictor, used: int) -> str:
    given, is_unknown = len(predictor.calibration.labels), predictor.calibration.unknown
    text = f"{used:,} set the thresholds"
    if used != given:
        text += f", out of {given:,}"
    if is_unknown is not None and is_unknown.any():
        text += f"; {int(is_unknown.sum()):,} of the {given:,} are of unknown classes"
    return text


def _options(part: Part, always: Sequence[str] = ()) -> str:
    """The arguments that differ from their defaults, less other parts."""
    defaults = {name: value for name, value in part.defaults().items() if name not in always}
    given = {name: value for name, value in part.arguments().items() if not isinstance(value, Part)}
    changed = {name: value for name, value in given.items() if name not in defaults or value != defaults[name]}
    return ", ".join(f"{name}={brief(value)}" for name, value in changed.items())


def _listed(entries: Sequence[str], whole: bool = False) -> str:
    return ", ".join(entries if whole or len(entries) <= 4 * _ENDS else [*entries[:_ENDS], "...", *entries[-_ENDS:]])
