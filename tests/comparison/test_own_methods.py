"""A researcher's own predictors among ours, in `compare` and `frontier`."""

import pickle
import threading

import pytest
import torch

import tacp_torch as tacp
from tacp_torch import ConformalPredictor, plots
from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.overview import overview
from tacp_torch.comparison.report import catalogue_for
from tacp_torch.comparison.tables import Best
from tacp_torch.data import simulated_outputs
from tacp_torch.trials import pool

DATA = simulated_outputs(rows=800, num_classes=10, mu=20)
COUNTS = DATA.class_counts
OPTIONS = {"class_counts": COUNTS, "trials": 5, "scores": "lac", "seed": 3}
BOTH = pytest.mark.parametrize("call", [tacp.compare, tacp.frontier])


class Tilted(tacp.Score):
    def __init__(self, power):
        super().__init__(randomized=False)
        self.register_buffer("prior", (COUNTS / COUNTS.sum()).float() ** power)
        self.seen = []

    def compute(self, rows):
        self.seen.append(len(rows.probs))
        return rows.probs.div_(self.prior).neg_()  # in place, on rows that other methods share


class Broken(tacp.Score):
    def compute(self, rows):
        raise KeyError("no $such$ table")


class OddClasses(tacp.Penalty):
    def compute(self, ranks, labels, u, k_r):
        return (labels % 2) * (ranks - k_r).clamp(min=0)


class Halved(tacp.Quantile):
    def compute(self, rows, alpha):
        return rows.quantile(alpha / 2)


class Boastful(tacp.Quantile):
    def compute(self, rows, alpha):
        return rows.quantile(3 * alpha)

    def guarantee(self, alpha):
        return "Coverage is perfect"


def measure(methods, call=tacp.compare, **options):
    return call(DATA.logits, DATA.labels, methods=methods, **OPTIONS | options)


def bold(table):
    return {row[1] for row in table.rows if any(isinstance(cell, Best) for cell in row)}


@BOTH
@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
def test_each_is_measured_as_run_trials_would_on_the_same_splits(call):
    own = {
        "standard": ConformalPredictor(Tilted(0.5)),
        "penalty": ConformalPredictor(tacp.APS(), OddClasses(lam=[0.0, 0.1], k_r=2)),
        "quantile": ConformalPredictor(tacp.LAC(), None, Halved(), class_dim=1, validate_args=False),
        "scaled": tacp.for_long_tail(COUNTS, scaling=tacp.ClassScaling(COUNTS, rows=100)),
    }
    found = measure({**own, "Ours": "partition-wise"}, call)
    splits, head = tacp.random_splits(800, trials=5, seed=3), tacp.head_classes(COUNTS)
    for label, predictor in own.items():
        expected = tacp.run_trials(predictor, DATA.logits, DATA.labels, splits, head=head, seed=3)
        for figure in ("avg_size", "cov_gap", "cov_gap_ht", "p95_size"):
            assert found.entry(label).figures[figure].tolist() == getattr(expected, figure).tolist()
        assert found.entry(label).name == label
    alone = measure("partition-wise").entries[0]
    assert torch.equal(found.entry("Ours", "lac").figures["avg_size"], alone.figures["avg_size"])
    assert [entry.label for entry in found.entries][-5:] == [*own, "Ours"]
    assert any("scaled fits its scaling on 100 rows" in note for note in found.left_out)


def test_the_pool_is_sorted_once_and_a_shared_score_is_scored_once(monkeypatch):
    built, build = [], pool.ScoredPool
    monkeypatch.setattr(pool, "ScoredPool", lambda *given: built.append(1) or build(*given))
    score = Tilted(0.5)
    curve = [ConformalPredictor(score, None, Halved()) for _ in range(2)]
    other = ConformalPredictor(tacp.APS(), class_dim=1, validate_args=False, seed=9)
    found = measure({"Ours": "standard", "Curve": curve, "Other": other})
    assert len(built) == 1
    assert found.entry("Curve, no. 2").predictor.score.seen.count(800) == 1
    assert found.entry("Curve, no. 1").predictor.score is found.entry("Curve, no. 2").predictor.score


@pytest.mark.parametrize("shift", [{}, {"target": [1.0] * 10}])
def test_the_users_predictors_are_not_changed(shift, device):
    fresh = ConformalPredictor(Tilted(0.5), tacp.TACP(COUNTS, lam=0.1, k_r=2), validate_args=False)
    used = ConformalPredictor(tacp.LAC()).calibrate(DATA.logits[:50], DATA.labels[:50])
    locked = ConformalPredictor(Tilted(1))
    locked.score.lock = threading.Lock()  # which cannot be copied
    thresholds, methods = used.thresholds, {"fresh": fresh, "used": used, "locked": locked}
    found = tacp.compare(DATA.logits.to(device), DATA.labels, methods=methods, **OPTIONS, **shift)

    assert [entry.predictor.is_calibrated for entry in found.entries] == [False] * 3
    assert any(note.startswith("used came calibrated") for note in found.notes)
    for entry in found.entries:
        entry.predictor.calibrate(DATA.logits, DATA.labels)
    assert torch.equal(used.thresholds, thresholds)
    assert (fresh.is_calibrated, locked.is_calibrated, fresh.validate_args) == (False, False, False)
    assert fresh.score.seen == []
    assert {buffer.device.type for buffer in fresh.buffers()} == {"cpu"}
    fresh.penalty.head = ~fresh.penalty.head  # a frozen part would refuse


@BOTH
@pytest.mark.parametrize(
    ("predictor", "reason"),
    [
        (ConformalPredictor(Broken()), r"KeyError: 'no \$such\$ table'"),
        (ConformalPredictor(tacp.LAC(), inputs="probs"), 'inputs="probs"'),
        (tacp.for_long_tail([9, 5, 3, 1]), "built for 4 classes"),
        (ConformalPredictor(tacp.LAC(), class_names=["cat", "dog"]), "class_names"),
        (ConformalPredictor(tacp.LAC(), max_size=1), "max_size"),
    ],
)
def test_a_failure_is_named_wherever_the_figures_go(call, predictor, reason):
    with pytest.warns(tacp.ConformalWarning, match=f"Mine failed.*{reason}"):
        found = measure({"Mine": predictor, "Ours": "standard", "Other": ConformalPredictor(Tilted(1))}, call)
    assert {entry.label for entry in found.entries} == {"Ours", "Other"}
    table = found.tables()[0]
    texts = [str(found), table.text(), table.markdown(), table.latex(), str(found.as_dict())]
    texts.append(tacp.side_by_side({"A": found}).latex())
    if call is tacp.frontier:
        texts.append(str(found.with_aim("size").recommendation))
    assert [text.count("Mine failed") > 0 for text in texts] == [True] * len(texts)
    assert str(found).count("Mine failed") == 1
    with pytest.raises(ValueError, match="Mine failed"):
        found.entry("Mine")


def test_nothing_measured_is_an_error_with_the_cause():
    with pytest.raises(ValueError, match=r"No method could be measured\. Mine failed") as raised:
        measure({"Mine": ConformalPredictor(Broken())})
    assert isinstance(raised.value.__cause__, KeyError)


def test_a_frame_in_another_order_than_the_class_names_fails_that_predictor():
    names = [f"class {letter}" for letter in "abcdefghij"]
    frame = pytest.importorskip("pandas").DataFrame(DATA.logits.numpy(), columns=names)
    methods = {"same": ConformalPredictor(tacp.LAC(), class_names=names)}
    methods["other"] = ConformalPredictor(tacp.LAC(), class_names=names[::-1])
    with pytest.warns(tacp.ConformalWarning, match="other failed.*another order"):
        assert len(tacp.compare(frame, DATA.labels, methods=methods, **OPTIONS).entries) == 1


def test_unknown_rows_need_the_same_index():
    labels = DATA.labels.masked_fill(torch.arange(800) % 50 == 0, -1)
    methods = {"told": ConformalPredictor(tacp.LAC(), unknown_index=-1), "untold": ConformalPredictor(tacp.LAC())}
    with pytest.warns(tacp.ConformalWarning, match="untold failed.*unknown_index=-1"):
        assert len(tacp.compare(DATA.logits, labels, methods=methods, unknown_index=-1, **OPTIONS).entries) == 1


@pytest.mark.parametrize(
    ("own", "shared", "said"),
    [
        ({"alpha": 0.3}, {}, "alpha=0.1"),
        ({}, {"alpha": 0.05}, "alpha=0.05"),
        ({}, {"confidence": 0.9}, "confidence=0.9"),
        ({}, {"max_size": 8}, "max_size=8"),
        ({}, {"scaling": True}, "scaling=True"),
    ],
)
def test_one_on_other_terms_is_shown_but_never_ranked(own, shared, said):
    found = measure({"Mine": ConformalPredictor(tacp.LAC(), **own)}, tacp.frontier, aim="size", **shared)
    mine, table = found.entry("Mine"), found.tables()[0]
    assert f"{mine.label} #" in [row[1] for row in table.rows]
    assert bold(table) == {found.recommendation.baseline.label}
    assert mine not in [*found.efficient, found.recommendation.entry, *found.recommendation.ties]
    assert f"{mine.label} is not ranked, since the comparison has {said}." in found.notes


def test_an_alpha_that_differs_by_rounding_is_the_same():
    assert measure({"Mine": ConformalPredictor(tacp.LAC(), alpha=1 - 0.9)}).entries[0].marginal == "exact"


def test_a_quantile_gets_no_promise_that_we_cannot_read():
    methods = {kind.__name__: ConformalPredictor(tacp.LAC(), None, kind()) for kind in (Halved, Boastful)}
    found = measure(methods, tacp.frontier, aim="size", size_budget=None)
    assert {row[1] for row in found.tables()[0].rows} == {"Standard", "Halved *", "Boastful +!"}
    assert found.recommendation.entry.label == "Standard"
    assert "Boastful +!" not in bold(found.tables()[0])


def test_only_a_quantile_for_the_target_mix_keeps_its_guarantee():
    mixes = {"same": 2 * COUNTS, "uniform": None}
    methods = {
        name: ConformalPredictor(tacp.LAC(), None, tacp.LabelWeighted(target=mix)) for name, mix in mixes.items()
    }
    assert [entry.marginal for entry in measure(methods, target=COUNTS).entries] == ["exact", "none"]


def test_a_list_traces_a_curve_and_can_be_recommended():
    methods = {"Tilt": [ConformalPredictor(Tilted(power)) for power in (0.25, 0.5, 1)]}
    found = measure(methods, tacp.frontier, aim="head-tail", size_budget=3)
    assert [entry.label for entry in found.entries] == ["Standard", *(f"Tilt, power={p}" for p in (0.25, 0.5, 1))]
    advice = found.recommendation
    assert eval(advice.code, {"methods": methods}).score.arguments() == advice.entry.predictor.score.arguments()
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_labels_that_are_our_names_hide_no_row():
    mine = ConformalPredictor(tacp.LAC(), None, tacp.Classwise())
    found = measure({"Standard": mine, "tacp": "pas-bands", "again": "pas-bands"}, tacp.frontier)
    assert found.recommendation.baseline.label == "Standard (built in)"
    assert (found.entry("Standard").method, found.entry("tacp").method) == ("own", "pas-bands")
    assert len({entry.name for entry in found.entries}) == len(found.entries) == 8


def test_a_group_keeps_its_titles_and_scores_come_in_blocks():
    methods = {"Mine": ConformalPredictor(Tilted(1)), "some": "standard,classwise", "PW": "partition-wise"}
    names = [entry.name for entry in measure(methods, scores="lac,topk").entries]
    ours = [f"{score} + {method}" for score in ("LAC", "TopK") for method in ("Standard", "Classwise", "PW")]
    assert names == [*ours, "Mine"]
    assert [entry.label for entry in measure(dict.fromkeys(["standard"])).entries] == ["Standard"]


@BOTH
@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({}, "No method"),
        ({"A": "tapc"}, "no method 'tapc'"),
        ({"A": tacp.LAC()}, "holds a LAC"),
        ({"A": ["standard"]}, "holds a str"),
        ({"A": []}, "is empty"),
        ({" ": "standard"}, "blank"),
        ({1: "standard"}, "must be text"),
        ([ConformalPredictor(tacp.LAC())], "needs a label"),
        (ConformalPredictor(tacp.LAC()), "needs a label"),
    ],
)
def test_bad_methods_fail_before_any_trial(monkeypatch, call, methods, message):
    monkeypatch.delattr(tacp.Pool, "run")
    with pytest.raises((ValueError, TypeError), match=message):
        measure(methods, call)


@BOTH
@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_pdf_has_the_users_labels_and_truetype_fonts(call, tmp_path):
    matplotlib = pytest.importorskip("matplotlib")
    label = r"_mine $\nosuch$"
    curve = [ConformalPredictor(Tilted(power)) for power in (0.5, 1)]
    figure = plots.comparison_figure(measure({label: curve, "Bad": ConformalPredictor(Broken())}, call))
    before = dict(matplotlib.rcParams)
    plots.save_figure(figure, tmp_path / "f.pdf")
    assert dict(matplotlib.rcParams) == before
    pdf = (tmp_path / "f.pdf").read_bytes()
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)
    legends = [text.get_text() for ax in figure.axes for text in ax.get_legend().get_texts()]
    assert any(r"_mine \$\nosuch\$" in text for text in legends)
    assert sum("Bad failed" in text.get_text() for ax in figure.axes for text in ax.texts) == 1


def test_a_target_says_how_much_of_it_has_no_rows():
    kept = DATA.labels < 8
    found = tacp.compare(DATA.logits[kept], DATA.labels[kept], methods="standard", target=[1.0] * 10, **OPTIONS)
    assert "Classes without rows make up 20% of the target mix" in str(found)
    assert "Classes without rows (2) are in no gap" in found.tables()[0].latex()


def test_a_band_without_rows_does_not_pass_for_covered():
    """The model is right on every row, so ordinary sets cover every band that has rows."""
    counts = [800, 400, 200, 100, 50, 25, 12, 6]
    rarest = tacp.frequency_bands(counts) == tacp.frequency_bands(counts).max()
    labels = torch.arange(8)[~rarest].repeat(60)
    bench = Bench(9 * torch.eye(8)[labels], labels, counts, trials=3, seed=0, inputs="logits")
    catalogue = catalogue_for(bench, 0.1, 0.5, grids="default", size_budget=8)
    found = overview(bench, catalogue, tuning="holdout", aim="class", with_paper=False, progress=False)
    assert found.baseline.mean("coverage") == 1
    assert found.recommendation.entry is not found.baseline
