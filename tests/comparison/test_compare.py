"""`compare`, its tables, and the data that come with the package."""

import csv
import io
import warnings

import numpy as np
import pytest
import torch

import tacp_torch as tacp
from tacp_torch.comparison.methods import SCORES, Catalogue
from tacp_torch.comparison.named_methods import NAMED_METHODS
from tacp_torch.comparison.named_parts import PARTS
from tacp_torch.comparison.names import METHODS, SCORE_NAMES
from tacp_torch.comparison.tables import Spread, Table, csv_text
from tacp_torch.data import example_outputs, simulated_outputs

DATA = simulated_outputs(rows=1200, num_classes=20)
COUNTS = DATA.class_counts


def recipe(predictor):
    parts = filter(None, (predictor.score, predictor.penalty, predictor.quantile))
    return [(type(part), part.arguments()) for part in parts], predictor.confidence


def compare(**options):
    return tacp.compare(DATA.logits, DATA.labels, **{"class_counts": COUNTS, "trials": 4, "scores": "lac", **options})


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
def test_every_method_is_the_predictor_of_its_name(device):
    head, aps, logits = tacp.head_classes(COUNTS, eta=0.6), tacp.APS(temperature=2.0), DATA.logits.to(device)
    options = {"alpha": 0.2, "tuning": "reuse"}
    groups, pas = tacp.frequency_bands(COUNTS, 6, eta=0.6), tacp.PAS(COUNTS, temperature=2.0)
    bands, pooling, floor = tacp.PartitionWise(groups), tacp.PartialPooling(groups), tacp.CoverageFloor(groups, 0.6)
    parts = {
        "standard": (aps,),
        "partition-wise": (aps, None, tacp.PartitionWise(head)),
        "tacp": (aps, tacp.TACP(COUNTS, eta=0.6)),
        "classwise": (aps, None, tacp.Classwise()),
        "clustered": (aps, None, tacp.Clustered()),
        "rc3p": (aps, None, tacp.RC3P()),
        "rc3p-relaxed": (aps, None, tacp.RC3P(relax=0.1)),
        "stacp": (aps, tacp.SoftTACP(COUNTS)),
        "interpq": (aps, None, tacp.InterpQ(0.99)),
        "label-weighted": (aps, None, tacp.LabelWeighted(absent="ignore")),
        "tail-aware": (aps, None, tacp.TailAware(COUNTS, eta=0.6)),
        "tail-aware-bands": (aps, None, tacp.TailAware(COUNTS, bands=6, eta=0.6)),
        "partition-wise-bands": (aps, None, bands),
        "partial-pooling": (aps, None, pooling),
        "coverage-floor": (aps, None, floor),
        "pas": (tacp.PAS(COUNTS, gamma=None, temperature=2.0),),
        "pas-bands": (pas, None, bands),
        "pas-pooling": (pas, None, pooling),
        "pas-floor": (pas, None, floor),
    }
    shared = {"scores": "aps", "methods": "all", "eta": 0.6, "trials": 3, "seed": 7, "temperature": 2.0}
    found = tacp.compare(logits, DATA.labels, class_counts=COUNTS, size_budget=1.2, **shared, **options)
    assert [entry.method for entry in found.entries] == list(parts)
    splits = tacp.random_splits(1200, trials=3, seed=7)
    for entry in found.entries:
        budget = 1.2 if entry.method in ("tacp", "stacp", "pas") else None
        predictor = tacp.ConformalPredictor(*parts[entry.method], size_budget=budget, **options)
        expected = tacp.run_trials(predictor, logits, DATA.labels, splits, head=head, class_counts=COUNTS, seed=7)
        assert entry.summary()["cov_gap_rms"] == expected.summary()["cov_gap_rms"]
        expected = {name: values.cpu().double() for name, values in expected.as_dict().items()}
        torch.testing.assert_close(entry.figures, expected, rtol=0, atol=0, equal_nan=True)


def test_standard_lac_equals_plain_numpy():
    entry = compare(methods="standard").entry("Standard", "LAC")
    scores, labels = 1 - DATA.logits.double().softmax(-1).numpy(), DATA.labels.numpy()
    true, sizes, coverages = scores[np.arange(1200), labels], [], []
    for split in tacp.random_splits(1200, trials=4).numpy():
        threshold = np.sort(true[split])[541 - 1]  # ⌈601 · 0.9⌉
        sizes.append((scores[~split] <= threshold).sum(1).mean())
        coverages.append((true[~split] <= threshold).mean())
    record = entry.record()
    assert (record["avg_size"], record["avg_size_std"]) == pytest.approx((np.mean(sizes), np.std(sizes, ddof=1)), 1e-4)
    assert str(entry.cell("coverage")) == f"{100 * np.mean(coverages):.1f} ± {100 * np.std(coverages, ddof=1):.1f}"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 0.05, "eta": 0.3, "size_budget": 1.5, "temperature": None, "inputs": "probs", "k_r": (1, 2)},
        {"grids": "paper", "target": COUNTS.tolist()},
        {"confidence": 0.9},
    ],
)
def test_every_line_of_python_builds_its_method(options):
    catalogue = Catalogue(COUNTS.tolist(), tuning="reuse", **options)
    candidates = catalogue.candidates(list(METHODS), list(SCORES), ["holdout"])
    candidates += catalogue.candidates(list(METHODS), ["raps"], ["reuse"], sweep=True)
    for candidate in candidates:
        built, meant = eval(candidate.code, {"tacp": tacp, "class_counts": COUNTS.tolist()}), candidate.predictor
        assert recipe(built) == recipe(meant), candidate.code
        assert (built.guarantee, built.size_budget, built.inputs) == (meant.guarantee, meant.size_budget, meant.inputs)


def test_the_names_for_help_are_those_of_the_scores():
    assert tuple(kind.__name__.lower() for kind in SCORES.values()) == SCORE_NAMES


@pytest.mark.parametrize("name", NAMED_METHODS)
def test_a_named_method_sets_only_options_that_its_parts_take(name):
    """Any other would be dropped in silence."""
    method = NAMED_METHODS[name]
    parts = PARTS["score"][method.score or "lac"], PARTS["penalty"][method.penalty], PARTS["quantile"][method.quantile]
    assert {*method.setting, *method.tunes, *method.sweep} <= {option for part in parts for option in part.options}


def test_cov_gap_rms_is_pooled_in_tables_and_records():
    found = compare(methods="pas-bands", trials=20)
    (entry,) = found.entries
    pooled = tacp.run_trials(entry.predictor, DATA.logits, DATA.labels, tacp.random_splits(1200, trials=20))
    expected = pooled.summary()["cov_gap_rms"][0]
    assert expected != pytest.approx(float(pooled.cov_gap_rms.mean()), abs=0.01)
    assert found.records()[0]["cov_gap_rms"] == pytest.approx(expected, abs=1e-5)
    table = found.tables()[1]
    assert table.rows[0][table.columns.index("CovGapRMS")].mean == expected


def test_pas_on_bands_runs_once_under_either_name():
    found = compare(scores="pas", methods="partition-wise-bands,pas-bands")
    assert [found.entry("pas-bands", "pas")] == [found.entry("partition-wise-bands", "pas")] == found.entries


def test_the_papers_grids_are_one_option_away():
    found = compare(methods="tacp,stacp", grids="paper")
    for entry in found.entries:
        penalty = entry.predictor.penalty
        assert entry.predictor.calibration.grid.options["lam"] == list(penalty.default_lam(tacp.LAC()))
        assert sorted(entry.predictor.calibration.grid.options["k_r"]) == list(range(1, 16))


def test_missing_counts_are_estimated_without_labels_or_order():
    order = torch.randperm(1200, generator=torch.Generator().manual_seed(0))
    found = compare(class_counts=None, methods="tacp")
    other = tacp.compare(DATA.logits[order], DATA.labels, scores="lac", methods="standard", trials=1)
    assert found.class_counts == pytest.approx(other.class_counts, rel=1e-12)
    assert found.class_counts == pytest.approx((COUNTS / COUNTS.sum()).tolist(), abs=0.02)
    assert found.settings["counts_estimated"]
    assert "No training counts" in str(found)
    assert found.records()[0]["cov_few"] is None  # frequencies define no shot groups
    assert "No training counts" not in str(compare(methods="standard"))


def test_warnings_become_one_note_for_each_cause():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = compare(scores="all", methods="classwise,rc3p,rc3p-relaxed")
    assert [note.split(":")[0] for note in found.notes] == ["Classwise", "RC3P"]
    assert all(len(note) < 160 and "9 rows" in note for note in found.notes)


def test_probabilities_are_taken_on_request_and_noticed_otherwise():
    probs, options = DATA.logits.double().softmax(-1), {"class_counts": COUNTS, "scores": "lac", "trials": 4}
    told = tacp.compare(probs, DATA.labels, methods="standard", inputs="probs", **options)
    assert told.entries[0].mean("avg_size") == pytest.approx(compare(methods="standard").entries[0].mean("avg_size"))
    assert not told.notes
    (note,) = tacp.compare(probs, DATA.labels, methods="standard,tacp", **options).notes
    assert "--probs" in note


def test_tables_mark_what_is_not_assured():
    sparse = simulated_outputs(rows=600, num_classes=100, mu=5)
    found = tacp.compare(
        sparse.logits, sparse.labels, scores="lac", methods="standard,rc3p,tacp", tuning="both", trials=9
    )
    head_tail, by_class = found.tables()
    assert [row[1] for row in head_tail.rows] == ["Standard", "TACP, holdout", "TACP, reuse ~"]
    assert [row[1] for row in by_class.rows] == ["Standard", "RC3P *!"]
    assert found.entry("rc3p", "lac").mean("coverage") < 0.85
    assert found.entry("tacp", "lac", tuning="reuse").marginal == "approximate"
    with pytest.raises(ValueError, match="not compared"):
        found.entry("tacp", "aps")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": "lacc"}, "no score 'lacc'. Choose from lac"),
        ({"methods": []}, "No method was named"),
        ({"methods": [tacp.Standard()]}, "by its name"),
        ({"eta": 1.0}, "no tail is left"),
        ({"alpha": 90}, "`alpha`"),
        ({"tuning": "none"}, "'both'"),
        ({"class_counts": [5, 3]}, "20 classes"),
        ({"methods": "standard", "size_budget": 2}, "bounds only"),
    ],
)
def test_bad_arguments_fail_before_any_trial(monkeypatch, options, message):
    monkeypatch.delattr(tacp.Pool, "run")
    with pytest.raises((ValueError, TypeError), match=message):
        compare(**options)


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@SUM(A1)", "  =1"])
def test_a_spreadsheet_finds_no_formula_in_text(text):
    (row,) = csv.DictReader(io.StringIO(csv_text([{"name": text, "gap": -1.5, "other": 'a,"b"\r\nc;=1'}])))
    assert row == {"name": f"'{text}", "gap": "-1.5", "other": 'a,"b"\\r\\nc;\'=1'}


def test_markdown_and_latex_keep_text_as_text():
    table = Table("run_1 <b>", ["a|b", "%"], [["[x](y) \\input{z}\n$&#", Spread(1, 0.5, 1)]], ["* α"])
    assert table.markdown().splitlines() == [
        r"### run\_1 \<b\>",
        "",
        r"| a\|b | % |",
        "| :-- | --: |",
        r"| \[x\](y) \\input{z}\\n\$\&\# | 1.0 ± 0.5 |",
        "",
        r"\* α",
    ]
    latex = table.latex()
    assert r"{[}x{]}(y) \textbackslash{}input\{z\}\textbackslash{}n\$\&\# & 1.0 $\pm$ 0.5 \\" in latex
    assert r"\caption{run\_1 \textless{}b\textgreater{}. {*} $\alpha$}" in latex


def test_the_simulator_is_seeded_calibrated_and_long_tailed():
    state = torch.get_rng_state()
    data = simulated_outputs(rows=20_000, num_classes=10, mu=50, seed=3)
    with tacp.memory_budget(1):
        assert torch.equal(data.logits, simulated_outputs(rows=20_000, num_classes=10, mu=50, seed=3).logits)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(data.labels, simulated_outputs(rows=20_000, num_classes=10, mu=50, seed=4).labels)
    assert (data.class_counts[0], data.class_counts[-1]) == (250, 5)
    torch.testing.assert_close(
        data.labels.bincount() / 20_000, data.class_counts / data.class_counts.sum(), atol=0.01, rtol=0
    )
    confidence, predicted = data.logits.softmax(-1).max(-1)
    assert float(confidence.mean()) == pytest.approx(float((predicted == data.labels).float().mean()), abs=0.01)


def test_the_embedded_logits_are_the_papers_pool():
    data, sizes = example_outputs(), [int(490 * 100 ** (-c / 99)) for c in range(100)]
    assert (data.logits.shape, data.logits.dtype) == ((5478, 100), torch.float16)
    assert data.logits.isfinite().all()
    assert data.class_counts.tolist() == sizes
    assert data.labels.bincount().tolist() == [min(size, 100) for size in sizes]
