"""`tacp check` on a CPU fails when any one kernel, fast path or option is broken.

Each fault runs only the check that should catch it. `test_cli_check.py` shows that all pass without a fault.
"""

import inspect
import pkgutil
import sys
from dataclasses import replace

import pytest
import torch

from tacp_torch.cli.work import check
from tacp_torch.cli.work.checks import graphs, methods, modes, routes
from tacp_torch.cli.work.checks.verdicts import Mismatch
from tacp_torch.ops import placement

SETS, TRIALS, TIED_SETS, TIED_TRIALS = "Sets, 30 classes", "Trials, 30 classes", "Sets, ties", "Trials, ties"
GRAPH, CHUNKS, PLAIN = "A traced graph", "A small memory budget", "Without NumPy's shortcuts"
OUTPUTS, BROKEN = "Scores, p-values and other alphas", "Rows with a NaN or an infinity"
WIDENED = "A traced graph with options"
OWN, REACH = "Parts of your own", "Promises that are out of reach"
TACP, SOFT = "APS, tuned TACP", "LAC, tuned sTACP"


# A fault takes the sound function, and then its arguments.


def result(change):
    return lambda sound, *args, **kwargs: change(sound(*args, **kwargs))


def argument(name, change):
    def fault(sound, *args, **kwargs):
        bound = inspect.signature(sound).bind(*args, **kwargs)
        bound.arguments[name] = change(bound.arguments.get(name))
        return sound(*bound.args, **bound.kwargs)

    return fault


def only(shortcuts, fault):
    """On NumPy's path alone, or on torch's."""

    def either(sound, *args, **kwargs):
        return fault(sound, *args, **kwargs) if shortcuts == placement.SHORTCUTS else sound(*args, **kwargs)

    return either


def one_flipped(flags):
    flags = flags.clone()
    flags[..., -1, 0] = ~flags[..., -1, 0]
    return flags


def without(option, neutral=None):
    """The engine never hears of this option."""
    return "predictor:method_of", result(lambda method: replace(method, **{option: neutral}))


def passed_over(sound, wrapper, batch):
    return wrapper.inner.sets(batch)


def as_first_trial(sound, kernel, rows, scored, parts):
    return sound(kernel, rows, scored, [torch.zeros_like(part) for part in parts])


def overwritten_by_first_chunk(sound, server, work, batch, *sizes):
    first = []
    return sound(
        server, lambda part: (first.append(work(part)), first[0][..., : len(part.values), :])[1], batch, *sizes
    )


FLIPPED, ROLLED = result(one_flipped), result(lambda values: values.roll(1, -1))
ONE_LESS = result(lambda counts: (counts - 1).clamp(min=0))
LARGER = result(lambda values: values * 1.02)

KERNELS = {
    "Floor": (SETS, "LAC", "engine.rules.floor:Floor.sets", FLIPPED),
    "Floor's rounding": (SETS, "LAC", "engine.rules.floor:_rounded_down", result(lambda floors: floors + 1e-4)),
    "Cutoff": (SETS, "APS", "engine.rules.cutoff:Cutoff.left_out", FLIPPED),
    "Cutoff's bands": (
        SETS,
        "SAPS, PartitionWise",
        "engine.rules.cutoff:_bands",
        result(lambda bands: bands._replace(of_class=bands.of_class.roll(1))),
    ),
    "Dense": (SETS, "Margin, Classwise", "engine.rules.dense:Dense.left_out", FLIPPED),
    "the definition": (
        SETS,
        "APS",
        "engine.rules.definition:Definition.excludes",
        argument("scores", lambda s: s * 0.99),
    ),
    "the search": (GRAPH, "APS", "engine.rules.search:searched_cutoffs", result(lambda cutoffs: cutoffs + 0.05)),
    "a graph's floor": (GRAPH, "LAC", "engine.rules.graphs:_exported_floor", argument("drift", lambda _: 0.01)),
    "Widened": (
        WIDENED,
        None,
        "engine.rules.graphs:Widened.__init__",
        argument("drift", lambda _: 0.01),
    ),
    "ByLowBits": (WIDENED, None, "engine.rules.graphs:ByLowBits.sets", FLIPPED),
    "a graph's ranks": (GRAPH, SOFT, "ops.sorting:_bisect", ONE_LESS),
}
COUNTING = {
    "count_by_row": (TRIALS, "LAC", "ops.counting:count_by_row", result(torch.zeros_like)),
    "the labels between": (TRIALS, "APS", "engine.counting:_count_between", result(lambda counts: counts.roll(1, 0))),
    "the extremes": (
        TRIALS,
        "LAC",
        "engine.counting:_extremes",
        argument("definition", lambda d: d.of_trials(slice(2))),
    ),
    "counting apart": ("Tuning", None, "engine.counting:_count_apart", as_first_trial),
    "counting all": ("Groups of rows", None, "engine.counting:_count_all", ONE_LESS),
    "trials that are alike": ("Tuning", None, "ops.placement:alike", argument("keys", torch.zeros_like)),
    "a search within rows": (TRIALS, "APS", "ops.sorting:first_place_in_rows", ONE_LESS),
    "a pool's kept rows": (
        "Trials on one pool",
        "APS",
        "trials.scored_pool:ScoredPool.__init__",
        lambda sound, pool, method, rows, seed, reused: sound(
            pool, method, rows._replace(u=rows.u ** (1 + reused)), seed, reused
        ),
    ),
    "chunks": (CHUNKS, "LAC", "trials.scored_pool:ScoredPool.chunks", result(lambda parts: [next(parts)])),
    "serving in chunks": (CHUNKS, "LAC", "engine.rules.server:Server._in_chunks", overwritten_by_first_chunk),
}
OPERATIONS = {  # which have a path in NumPy and one in torch
    "exceeds": (
        TIED_SETS,
        "Margin, Classwise",
        "ops.counting:exceeds",
        argument("limits", lambda limits: limits - 1e-3),
    ),
    "at_most": (TIED_SETS, "APS", "ops.counting:at_most", argument("limits", lambda limits: limits - 1e-3)),
    "count_flags": (TIED_SETS, "APS", "ops.counting:count_flags", ONE_LESS),
    "true_places": (TIED_TRIALS, "LAC", "ops.counting:true_places", result(lambda places: places[::2])),
    "sort_values": (TIED_SETS, "APS", "ops.sorting:sort_values", ROLLED),
    "argsort": (TIED_TRIALS, "LAC", "ops.sorting:argsort", result(lambda order: order.roll(20, -1))),
    "order_by_group": (TIED_SETS, "SAPS, PartitionWise", "ops.sorting:order_by_group", ROLLED),
    "count_smaller": (TIED_SETS, SOFT, "ops.sorting:count_smaller", ONE_LESS),
    "top_classes": ("Summaries", "LAC", "ops.rows:top_classes", ONE_LESS),
}
PARTS = {
    "LAC": (TRIALS, "LAC", "scores:LAC.compute", result(lambda scores: -scores.square() + scores[:, :1] / 100)),
    "PAS": (SETS, "for_long_tail", "scores:PAS._log_factors", result(lambda factors: factors / 2)),
    "APS": (SETS, "APS", "scores.places:Places.mass_below", LARGER),
    "RAPS": (SETS, "RAPS", "scores:RAPS._rank_cost", result(torch.zeros_like)),
    "SAPS": (SETS, "SAPS, PartitionWise", "scores:SAPS._lam_in", result(lambda lam: lam * 2)),
    "TopK": (SETS, "TopK", "scores:TopK._at_places", result(torch.floor)),
    "Margin": (SETS, "Margin, Classwise", "scores.places:Places.leaders", result(lambda top: (*top[:2], top[2] / 2))),
    "TACP": ("Randomised or not", None, "penalties:TACP.compute", argument("labels", torch.zeros_like)),
    "sTACP": ("Checks off", None, "penalties:SoftTACP.compute", argument("labels", torch.zeros_like)),
    "the conformal index": (SETS, "LAC", "quantiles.order:conformal_index", ONE_LESS),
    "count_by": (SETS, "SAPS, PartitionWise", "ops.counting:count_by", ONE_LESS),
    "first_place": (TIED_SETS, "APS", "ops.sorting:first_place", ONE_LESS),
    **{
        name: (SETS, method, f"quantiles:{name}.compute", argument("alpha", lambda alpha: alpha + 0.03))
        for name, method in {
            "PartitionWise": "SAPS, PartitionWise",
            "Classwise": "Margin, Classwise",
            "InterpQ": "LAC, InterpQ",
            "LabelWeighted": "LAC, LabelWeighted",
            "RC3P": "APS, RC3P",
            "TailAware": "APS, TailAware",
            "PartialPooling": "for_long_tail",
        }.items()
    },
    "Clustered": ("Clustered", None, "quantiles:Clustered.compute", argument("alpha", lambda alpha: alpha + 0.05)),
}
OPTIONS = {
    "Weighted": (
        "Weights",
        None,
        "engine.rules.wrappers:Weighted.sets",
        lambda _, rule, batch: rule.kernel.sets(batch),
    ),
    "weights": ("Weights", None, "engine.rules.kept_scores:_valid", result(torch.ones_like)),
    "ByGroup": ("Groups of rows", None, "engine.rules.wrappers:ByGroup.sets", FLIPPED),
    "groups": ("Groups of rows", None, "engine.rules.wrappers:locate", result(lambda both: (0 * both[0], both[1]))),
    "weights in groups": (
        "Weights within groups",
        None,
        "engine.rules.wrappers:Weighted.at_groups",
        argument("places", torch.zeros_like),
    ),
    "NeverEmpty": ("No empty sets", None, "engine.rules.wrappers:NeverEmpty.sets", passed_over),
    "allow_empty in trials": ("No empty sets", None, *without("allow_empty", True)),
    "Scaled": ("A scaling", None, "engine.rules.wrappers:Scaled.sets", passed_over),
    "OnLogarithms": ("A scaling", None, "engine.rules.wrappers:OnLogarithms.sets", passed_over),
    "a scaling's fit": ("A scaling", None, "scaling:ClassScaling.fitted_on", argument("labels", lambda y: y.roll(1))),
    "a scaling's rows": (
        "A scaling",
        None,
        "engine.fitting.scaled:fit_scaling",
        result(lambda both: (both[0], torch.zeros_like(both[1]))),
    ),
    "Unchecked": (BROKEN, "TopK", "engine.rules.wrappers:Unchecked.sets", passed_over),
    "broken rows": (BROKEN, "TopK", "ops.rows:broken", result(torch.zeros_like)),
    "checks": (BROKEN, "LAC", "engine.rules.checking:check_batch", lambda *_: True),
    "checks off": ("Checks off", None, "ops.rows:broken", result(torch.ones_like)),
    "the floor": (
        "A floor",
        None,
        "quantiles:CoverageFloor.compute",
        lambda _, part, rows, alpha: rows.quantile(alpha),
    ),
    "max_size": ("A largest size", None, *without("max_size")),
    "max_size by rank": (
        "A largest size",
        None,
        "scores.scorer:RankScorer.evaluate",
        argument("max_size", lambda _: None),
    ),
    "max_size by score": (
        "A largest size",
        None,
        "scores.scorer:Scorer.evaluate",
        argument("max_size", lambda _: None),
    ),
    "a cap out of reach": (REACH, None, "engine.fitting.reach:check_reach", lambda *_: None),
    "an unseen group": (REACH, None, "engine.rules.wrappers:locate", result(lambda both: (both[0], both[1] & False))),
    "a target": (
        "Another mix of classes",
        None,
        "quantiles:LabelWeighted._constant",
        lambda *_: None,
    ),
    "a user's score": (OWN, None, "scores.scorer:UsersScorer._compute", ROLLED),
    "a user's ranks": (OWN, None, "scores.rows:Rows.at_rank", LARGER),
    "unknown rows": (
        "Unknown classes",
        None,
        "engine.rules.kept_scores:KeptScores.counted",
        lambda _, kept, thresholder: kept.used & ~kept.unknown,
    ),
    "confidence": ("Confidence", None, *without("confidence")),
    "probabilities": ("Probabilities", None, *without("are_probs", False)),
    "a temperature": ("A temperature", None, "scores.rows:Rows.as_scored", argument("temperature", lambda _: None)),
    "no draws": ("Randomised or not", None, "scores.rows:Rows.as_scored", argument("randomized", lambda _: True)),
    **{
        str(dtype): (f"Logits in {name}", None, "engine.rules.server:Server._converted", argument("batch", spoil))
        for dtype, name in {torch.float16: "float16", torch.bfloat16: "bfloat16"}.items()
        for spoil in [lambda batch: batch.with_values(batch.values.log_softmax(-1), False)]
    },
    "float64": ("Logits in float64", None, "engine.rules.server:Server.sets", FLIPPED),
    "class_dim": ("Classes in another dimension", None, "engine.rules.server:Server.restore", ROLLED),
}
FITTING = {
    "a temperature's loss": ("Tuning", None, "engine.fitting.calibration_scores:_log_loss", ROLLED),
    "the highest scores": ("Tuning", None, "ops.sorting:highest", argument("scores", torch.neg)),
    "tuning by the definition": (
        "Tuning",
        None,
        "engine.fitting.evaluation:_by_definition",
        result(lambda both: (both[0], both[1].roll(1, 0))),
    ),
    "tuning for size": ("Tuning", None, "engine.fitting.evaluation:sizes_of", result(torch.ones_like)),
    "size_budget": ("Tuning", None, "engine.fitting.tuning:_within_budget", argument("budget", lambda _: 100)),
    "the balancing lam": ("Tuning", None, "penalties.search:BalancingSearch.balancing_lam", result(torch.zeros_like)),
    "the holdout": (SETS, TACP, *without("tuning", "reuse")),
    "seeded draws": ("Draws and splits", None, "ops.draws:seeded_draws", result(torch.square)),
    "fresh draws": ("Draws and splits", None, "ops.draws:fresh_draws", result(torch.square)),
    "splits": ("Draws and splits", None, "ops.draws:keys", argument("seed", lambda _: torch.zeros(1, 1).long())),
}
ROUTES = {
    "Calibrator": (
        "Calibrator",
        "LAC",
        "engine.fitting.calibration_scores:CalibrationScores.followed_by",
        argument("later", lambda later: later._replace(scores=later.scores * 0.9)),
    ),
    "p-values": (OUTPUTS, None, "engine.rules.outputs:p_values_of", LARGER),
    "weighted p-values": (
        "P-values with weights and groups",
        None,
        "engine.rules.kept_scores:OrderedScores.p_values",
        argument("weights", torch.zeros_like),
    ),
    "scores": (OUTPUTS, None, "engine.rules.outputs:scores_of", LARGER),
    "the probabilities": (OUTPUTS, None, "engine.rules.outputs:probabilities_of", LARGER),
    "another alpha": (OUTPUTS, None, "engine.calibrating:at_another_alpha", lambda _, method, earlier: earlier),
    "the seal": ("Thresholds that were overwritten", None, "ops.seal:Seal.holds", lambda *_: True),
    "loading": ("Saving and loading", "LAC", "serving:load", result(lambda predictor: predictor.with_alpha(0.2))),
    "a gate's decisions": ("AutoAccept", None, "gate.deciding:Shortcut.exceed", result(lambda flags: flags.roll(1))),
    "a gate's margin": ("AutoAccept, with ties", None, "gate.thresholds:floor_for_lost", result(lambda t: t - 2e-4)),
    "coverage by band": ("Summaries", None, "metrics.functional:band_coverage", ROLLED),
}
FAULTS = KERNELS | COUNTING | PARTS | OPTIONS | FITTING | ROUTES
for name, (line, method, target, fault) in OPERATIONS.items():
    FAULTS[f"{name} in NumPy"] = line, method, target, only(True, fault)
    FAULTS[f"{name} in torch"] = PLAIN, method, target, only(False, fault)


def install(monkeypatch, target, fault):
    """Put `fault` in the place of a method, or of a function in every module that has imported it."""
    module, _, path = target.partition(":")
    owner, _, name = path.rpartition(".")
    holder = pkgutil.resolve_name(f"tacp_torch.{module}:{owner}")
    sound = getattr(holder, name)
    if isinstance(sound, property):
        monkeypatch.setattr(holder, name, property(lambda self: fault(sound.fget, self)))
        return
    holders = [holder]
    if not owner:
        ours = [each for key, each in sys.modules.items() if key.partition(".")[0] == "tacp_torch"]
        holders = [each for each in ours if vars(each).get(name) is sound]
    for each in holders:
        monkeypatch.setattr(each, name, lambda *args, **kwargs: fault(sound, *args, **kwargs))


def up_to_the_first_mismatch(sound, items, check_one):
    for item in items.values():
        check_one(item)


@pytest.fixture(scope="module")
def lines():
    """The public names are loaded first, so that none is bound to a fault for good."""
    for name in ("load", "run_trials", "Calibrator", "random_splits"):
        getattr(check.tacp, name)
    return check.checks(torch.device("cpu"))


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("name", FAULTS)
def test_a_wrong_answer_is_noticed(name, lines, monkeypatch):
    line, method, target, fault = FAULTS[name]
    every = methods.methods
    for module in (graphs, methods, modes, routes):
        monkeypatch.setattr(module, "methods", lambda counts: {method: every(counts)[method]})
    install(monkeypatch, "cli.work.checks.verdicts:for_each", up_to_the_first_mismatch)
    install(monkeypatch, target, fault)
    with pytest.raises(Mismatch):
        lines[line]()
