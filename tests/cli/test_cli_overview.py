"""`tacp compare` without options, and the command and the Python that it recommends."""

import argparse
import csv
import json
import re
import shlex
import textwrap
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from manual import ROOT
from methods import GAUSSIAN, gaussian

import tacp_torch as tacp
from tacp_torch.cli import calibrate, main
from tacp_torch.cli.parts import flags_of
from tacp_torch.comparison.methods import SCORES, Catalogue
from tacp_torch.comparison.names import METHODS
from tacp_torch.data import example_outputs, simulated_outputs

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
DATA = simulated_outputs(rows=1500, num_classes=12)
SITES, WEIGHTS = torch.arange(1500) % 2, 1 + torch.arange(1500.0).double() % 3


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = {"logits": DATA.logits.numpy(), "site": SITES.numpy(), "w": WEIGHTS.numpy()}
    np.savez("m.npz", **rows, labels=DATA.labels.numpy(), class_counts=DATA.class_counts.numpy())
    np.savez("no counts.npz", **rows, truth_of_it=DATA.labels.numpy())


def compare(capsys, words):
    assert main(["compare", *shlex.split(words)]) == 0
    return capsys.readouterr().out


def test_the_default_is_one_screen_with_an_answer(capsys):
    out = compare(capsys, "--trials 20")
    lines = out.splitlines()
    assert len(lines) <= 44
    assert max(map(len, lines)) <= 105
    assert "5,478 rows, 100 classes, top-1 accuracy 61.4%" in out
    assert [line.split("  ")[0] for line in lines if line.startswith(">")] == ["> Pooled, scaled (ours)"]
    assert "tacp calibrate FILE -o predictor.tacp --score pas --quantile partial-pooling --scaling\n" in out
    assert "TACP (paper)" in out
    assert not re.search("CovGap|AvgSize|LAC", out)


def test_the_readmes_table_is_what_the_command_prints(capsys):
    printed = {}
    for line in compare(capsys, "").splitlines():
        if row := re.fullmatch(r"[> ] (.+?)(?: \(\w+\))?((?: +[\d.]+){6})  .*", line):
            size, *_, rarest, gap = row[2].split()
            printed[row[1]] = [f"{rarest}%", gap, size]
    rows = [line.strip("| ").split(" | ") for line in (ROOT / "README.md").read_text("utf-8").splitlines()]
    shown = {row[0].strip("*"): row[-3:] for row in rows if len(row) > 3 and re.fullmatch(r"[\d.]+%", row[-3])}
    assert len(printed) == 9
    assert shown == printed


def test_the_rarest_bands_coverage_is_that_of_its_test_rows(capsys):
    result = tacp.run_trials(
        tacp.ConformalPredictor(tacp.LAC()), DATA.logits, DATA.labels, tacp.random_splits(1500, trials=5)
    )
    bands = tacp.frequency_bands(DATA.class_counts)
    rows = result.by_class[:, bands == bands.max()]
    words = f"{rows[..., 1].sum() / rows.sum():.1%} for the {rows.shape[1]} rarest classes"
    assert words in " ".join(compare(capsys, "m.npz --trials 5").split())


def test_files_keep_the_papers_rows_and_leave_the_screen_as_it_is(capsys):
    assert compare(capsys, "m.npz --trials 3") == compare(capsys, "m.npz --trials 3 --json o.json --csv o.csv")
    paper = tacp.compare(DATA.logits, DATA.labels, class_counts=DATA.class_counts, trials=3)
    report = json.loads(Path("o.json").read_text())
    assert len(paper.entries) == 32
    assert all(old.items() <= new.items() for old, new in zip(paper.records(), report["results"][:32], strict=True))
    assert paper.settings.items() <= report["settings"].items()
    assert [row["method"] for row in report["results"][32:35]] == ["tail-aware", "tail-aware-bands", "pas-bands"]
    rows = list(csv.DictReader(Path("o.csv").read_text().splitlines()))
    assert [row["code"] for row in rows if row["recommended"] == "True"] == [report["recommendation"]["code"]]
    shown = replace(paper, notes=[note.replace("alpha=0.1", "--alpha 0.1") for note in paper.notes])
    assert compare(capsys, "m.npz --trials 3 --methods paper") == f"Data: m.npz\n{shown}\n"


@pytest.mark.parametrize(
    "words",
    [
        "m.npz",
        "m.npz --aim head-tail --alpha 0.2 --eta 0.7 --temperature 1,2 --tuning reuse",
        "m.npz --groups-key site --confidence 0.8",
        "m.npz --weights-key w",
        "m.npz --size-budget 1.01 --eta 0.7",
        "m.npz --scaling --max-size 9",
        "m.npz --frontier --scores lac --methods pas-floor pas-pooling --floor 0.85 --size-budget 9",
        "m.npz --target training",
        "m.npz --target uniform",
        "'no counts.npz' --labels-key truth_of_it",
        "m.npz --frontier --scores lac --methods stacp",
    ],
)
def test_the_printed_command_and_python_build_the_method_that_was_measured(capsys, monkeypatch, words):
    monkeypatch.setattr("tacp_torch.comparison.overview.PAPER_SCORES", ["lac"])  # the others only lengthen the file
    out = compare(capsys, f"{words} --trials 6 --json o.json")
    advice = json.loads(Path("o.json").read_text())["recommendation"]
    assert f"    {advice['command']}\n" in out
    assert main(shlex.split(advice["command"])[1:]) == 0

    names = {"class_counts": DATA.class_counts, "logits": DATA.logits, "labels": DATA.labels}
    names |= {"groups": SITES if "groups" in words else None, "weights": WEIGHTS if "weights" in words else None}
    if "no counts" in words:
        exec(re.search(r"`(class_counts = .*)`", out)[1], names)
    exec(textwrap.dedent(re.search(r"    import tacp_torch(.+\n)+", out)[0]), names)
    saved = tacp.load("predictor.tacp")
    for built in (names["predictor"], eval(advice["code"], names)):
        built.calibrate(DATA.logits, DATA.labels, groups=names["groups"], weights=names["weights"])
        assert built.guarantee == saved.guarantee
        torch.testing.assert_close(built.thresholds, saved.thresholds)
        torch.testing.assert_close(built.tuned, saved.tuned)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 0.2, "eta": 0.7, "size_budget": 1.5, "temperature": None, "grids": "paper", "floor": 0.6},
    ],
)
def test_every_method_has_a_command_that_builds_it(monkeypatch, options):
    built = []
    monkeypatch.setattr("tacp_torch.ConformalPredictor.save", lambda predictor, *_, **__: built.append(predictor))
    parser, catalogue = argparse.ArgumentParser(), Catalogue(DATA.class_counts.tolist(), **options)
    calibrate.add_arguments(parser)
    candidates = catalogue.candidates(list(METHODS), ["raps"], ["holdout", "reuse"])
    candidates += catalogue.candidates(["standard"], list(SCORES), ["holdout"])
    candidates += catalogue.candidates(["pas", "pas-bands", "tacp"], ["topk"], ["holdout"], sweep=True)[::3]
    for candidate in candidates:
        words = flags_of(candidate.predictor, {"bands": candidate.setting.get("bands"), "eta": catalogue.eta})
        calibrate.run(parser.parse_args(["m.npz", "-o", "p", *words]))
        expected = candidate.predictor.calibrate(DATA.logits, DATA.labels)
        torch.testing.assert_close(built[-1].thresholds, expected.thresholds, rtol=0, atol=0, msg=shlex.join(words))
        assert built[-1].guarantee == expected.guarantee


@pytest.mark.parametrize("model", GAUSSIAN)
def test_on_any_model_the_recommendation_mends_the_tail(capsys, model):
    logits, labels, counts = gaussian(*GAUSSIAN[model])
    np.savez("g.npz", logits=logits.numpy(), labels=labels.numpy(), class_counts=np.round(counts))
    lines = compare(capsys, "g.npz --trials 20").splitlines()
    ordinary, chosen = (
        [float(value) for value in re.findall(r"\d+\.\d+", next(line for line in lines if line.startswith(start)))]
        for start in ("  Ordinary", ">")
    )
    assert ordinary[4] < 85 < 88 < chosen[4]  # the rarest band's coverage
    assert chosen[0] < 1.25 * ordinary[0]


def test_a_target_mix_gets_a_method_with_a_guarantee_for_it_and_small_sets(capsys):
    compare(capsys, "--trials 8 --target uniform --scores lac --methods standard --json plain.json")
    out = compare(capsys, "--trials 8 --target uniform")
    (chosen,) = [line for line in out.splitlines() if line.startswith(">")]
    size, coverage = map(float, re.findall(r"\d+\.\d", chosen)[:2])
    assert size < json.loads(Path("plain.json").read_text())["results"][0]["avg_size"]
    assert coverage > 89.5
    assert "--target uniform -o predictor.tacp" in out


def test_a_better_method_beyond_the_budget_is_named_under_a_target_too(capsys):
    assert "PAS is evener, at 2." in " ".join(compare(capsys, "--trials 8 --target training").split())


def test_the_frontier_says_when_its_choice_has_no_guarantee_for_bands(capsys):
    out = " ".join(compare(capsys, "--frontier --scores lac pas --methods pas pas-bands").split())
    assert "-o predictor.tacp --score pas import" in out
    assert "It guarantees only overall coverage. PAS + Partition-Wise, bands=" in out


def test_estimated_counts_are_never_said_to_give_an_exact_guarantee(capsys):
    data = example_outputs()
    np.savez("bare.npz", logits=data.logits.numpy(), labels=data.labels.numpy())
    assert "with the training counts, for an exact" in " ".join(compare(capsys, "bare.npz --trials 8").split())
    assert main(["calibrate", "bare.npz", "-o", "p.tacp", "--score", "pas", "--estimate-counts"]) == 0
    out = capsys.readouterr().out
    assert "holds approximately" in out
    assert "exact" not in out
