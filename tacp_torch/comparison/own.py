"""A user's own predictors as candidates: copied, told apart, and held to the terms of the comparison."""

import copy
from collections.abc import Sequence
from typing import Any

import torch

from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.methods import Candidate, Catalogue
from tacp_torch.comparison.names import OWN
from tacp_torch.engine.guarantee import promises_of
from tacp_torch.engine.storage.buffers import FIELDS
from tacp_torch.engine.storage.notes import Notes
from tacp_torch.predictor import ConformalPredictor, method_of
from tacp_torch.quantiles import LabelWeighted
from tacp_torch.support.arguments import per_class
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.headings import check_one_order
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.part import Part, indexes_given, replica
from tacp_torch.support.text import printable

_LONGEST_VARIANT = 40


def own_candidates(
    title: str,
    given: ConformalPredictor | Sequence[ConformalPredictor],
    bench: Bench,
    catalogue: Catalogue,
    copies: dict[int, Any],
) -> list[Candidate]:
    """One for each predictor that can read the rows. The `bench` notes the others, and what a reader should know.

    `copies` is the memo of `copy.deepcopy`, so that predictors which share a score still share its scoring.
    """
    if isinstance(given, ConformalPredictor):
        predictors, codes = [given], [f"methods[{title!r}]"]
    else:
        predictors, codes = list(given), [f"methods[{title!r}][{place}]" for place in range(len(given))]

    candidates = []
    for predictor, variant, code in zip(predictors, _variants(predictors), codes, strict=True):
        if _has_other_alpha(predictor, catalogue) and "alpha=" not in variant:
            variant = f"{variant} alpha={predictor.alpha:g}".strip()
        name = printable(", ".join(filter(None, (title, variant))))
        try:
            _check_reading(predictor, bench)
            twin = _uncalibrated_copy(predictor, copies)
            marginal = _marginal_mark(twin, catalogue)
        except Exception as error:  # a user's class may raise anything
            bench.notebook.leave_out_own(name, error)
            continue
        differences = _other_terms(predictor, catalogue)
        if differences:
            marginal = "other-terms"
            bench.notebook.say(f"{name} is not ranked, since the comparison has {' and '.join(differences)}.")
        _note_state(name, predictor, bench)
        tuning = twin.tuning if twin.calibration.grid.varying else None
        candidates.append(Candidate(OWN, {}, tuning, marginal, code, twin, title, variant))
    return candidates


def _check_reading(predictor: ConformalPredictor, bench: Bench) -> None:
    """Refuse a predictor that would take the rows for something else than the other methods do."""
    if predictor.inputs != bench.inputs:
        own, shared = Argument("inputs", predictor.inputs), Argument("inputs", bench.inputs)
        cause = Message("It has ", own, ", but the comparison has ", shared, ".")
        raise ConformalError(cause, "Give both the same.", kind="conflict")
    has_unknown_rows = len(bench.known_labels) < bench.rows
    if has_unknown_rows and predictor.unknown_index != bench.unknown_index:
        remedy = Message("Build it with ", Argument("unknown_index", bench.unknown_index), ".")
        raise ConformalError("Some rows are of unknown classes.", remedy, kind="conflict")
    if predictor.calibration.built_for not in (None, bench.num_classes):
        cause = Message(f"It was built for {predictor.num_classes} classes, but the rows have {bench.num_classes}.")
        raise ConformalError(cause, "Build it from this model's class counts.", kind="wrong-length")
    checked_names(predictor.class_names, bench.num_classes)
    check_one_order({"`class_names`": predictor.class_names, **indexes_given(predictor), **bench.headings})


def _uncalibrated_copy(predictor: ConformalPredictor, copies: dict[int, Any]) -> ConformalPredictor:
    """The copy is deep, so that a `compute` which keeps state of its own leaves the user's objects alone."""
    twin = replica(predictor)
    twin.calibration.restore(dict.fromkeys(FIELDS, torch.empty(0)), Notes())
    try:
        for slot in ("score", "penalty", "quantile", "scaling"):  # the replica's parts stand for the originals
            copies[id(getattr(twin, slot))] = copy.deepcopy(getattr(predictor, slot), copies)
        return copy.deepcopy(twin, copies)
    except (TypeError, RuntimeError, copy.Error):  # a part holds a lock, a file or a tensor with a history
        copies.clear()  # of half-made copies
        return twin


def _marginal_mark(predictor: ConformalPredictor, catalogue: Catalogue) -> str:
    method = method_of(predictor)
    if method.thresholder.statement() is None:
        return "none"
    promise = promises_of(method)[0]
    if promise.whose == "as stated":
        return "stated"
    is_for_a_mix = isinstance(predictor.quantile, LabelWeighted) and catalogue.target is not None
    if is_for_a_mix and not _same_mix(predictor.quantile.target, catalogue.target):
        return "none"
    return catalogue.marginal_mark(promise)


def _same_mix(own: Any, target: Any) -> bool:
    """None is the uniform mix."""
    wanted = torch.tensor(per_class("target", target))
    mix = torch.ones_like(wanted) if own is None else torch.tensor(per_class("target", own))
    return torch.allclose(mix / mix.sum(), wanted / wanted.sum())


def _has_other_alpha(predictor: ConformalPredictor, catalogue: Catalogue) -> bool:
    return round(predictor.alpha - catalogue.alpha, 7) != 0  # 1 − 0.9 is 0.1 too


def _other_terms(predictor: ConformalPredictor, catalogue: Catalogue) -> list[str]:
    """What the comparison asks of every method, and `predictor` does not keep."""
    terms = []
    if _has_other_alpha(predictor, catalogue):
        terms.append(f"alpha={catalogue.alpha:g}")
    if catalogue.confidence not in (None, predictor.confidence):
        terms.append(f"confidence={catalogue.confidence:g}")
    if catalogue.max_size is not None and (predictor.max_size is None or predictor.max_size > catalogue.max_size):
        terms.append(f"max_size={catalogue.max_size}")
    if catalogue.scaling and predictor.scaling is None:
        terms.append("scaling=True")
    return terms


def _note_state(name: str, predictor: ConformalPredictor, bench: Bench) -> None:
    notebook, kind = bench.notebook, type(predictor)
    if predictor.is_calibrated:
        notebook.say(f"{name} came calibrated. Each split calibrates a copy anew, so its thresholds go unused.")
    if kind.forward is not ConformalPredictor.forward or kind.calibrate is not ConformalPredictor.calibrate:
        notebook.leave_out(f"{name} is measured by its parts, which may leave out its own `forward` or `calibrate`.")
    if predictor.scaling is None:
        return
    if predictor.scaling.is_fitted:
        notebook.say(f"{name} came with a fitted scaling. If any of these rows fitted it, its figures flatter it.")
    else:
        notebook.leave_out(f"{name} fits its scaling on {predictor.scaling.rows} rows, which its figures leave out.")


def _variants(predictors: Sequence[ConformalPredictor]) -> list[str]:
    """What tells the points of a curve apart: the arguments that differ, or else their places in the list."""
    if len(predictors) == 1:
        return [""]
    arguments = [_short_arguments(predictor) for predictor in predictors]
    shared = [key for key in arguments[0] if all(key in own for own in arguments)]
    varying = [key for key in shared if len({own[key] for own in arguments}) > 1]
    variants = [" ".join(f"{key[-1]}={own[key]}" for key in varying) for own in arguments]
    if len(set(variants)) == len(variants) and max(map(len, variants)) <= _LONGEST_VARIANT:
        return variants
    return [f"no. {number}" for number in range(1, len(predictors) + 1)]


def _short_arguments(part: Part, path: tuple[str, ...] = ()) -> dict[tuple[str, ...], str]:
    """The arguments of `part` and of its parts that can be said in a word, each under the names that lead to it."""
    words = {}
    for name, value in part.arguments().items():
        key = (*path, name)
        if isinstance(value, Part):
            words[key] = type(value).__name__
            words |= _short_arguments(value, key)
        elif isinstance(value, float):
            words[key] = f"{value:g}"
        elif value is None or isinstance(value, int | str):
            words[key] = str(value)
    return words
