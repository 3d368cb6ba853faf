"""Every experiment of the paper, at a small size on simulated logits."""

import csv
import importlib
import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import tacp_torch as tacp
from tacp_torch.data import imagenet_lt_counts, rho_subset, simulated_outputs

DATA = simulated_outputs(rows=3000, num_classes=30, signal=1.6)
NAMES = ["figure1", "exp1", "exp2", "exp3", "exp4", "exp5", "eta-fixed", "eta-tuned"]
QUICK = ["--trials", "2", "--scores", "lac", "--pictures", "none"]


@pytest.fixture(scope="module")
def experiments():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        yield importlib.import_module("experiments")


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("logits") / "my_model.npz"
    np.savez(path, logits=DATA.logits.numpy(), labels=DATA.labels.numpy(), class_counts=DATA.class_counts.numpy())
    return str(path)


@pytest.fixture(scope="module")
def folder(experiments, file, tmp_path_factory):
    out = tmp_path_factory.mktemp("results")
    flags = "--trials 10 --scores aps --max-k-r 3 --coverages 80 90 --etas 0.3 0.5 --fixed-k-r 2 --pictures svg"
    assert experiments.main([file, *flags.split(), "--out", str(out)]) == 0
    return out / "whole"


def rows(folder, name):
    """An experiment's CSV, by (label, alpha, eta)."""
    found = {}
    for row in csv.DictReader((folder / f"{name}.csv").read_text(encoding="utf-8").splitlines()):
        numbers = {key: float(value) for key, value in row.items() if value[:1].isdigit()}
        found[row["label"], numbers["alpha"], numbers["eta"]] = row | numbers
    return found


def trials(penalty, *, alpha=0.1):
    predictor = tacp.ConformalPredictor(tacp.APS(), penalty, alpha=alpha)
    return tacp.run_trials(predictor, DATA.logits, DATA.labels, tacp.random_splits(3000, trials=10))


@pytest.mark.parametrize("name", NAMES)
def test_each_experiment_writes_tables_a_picture_and_its_settings(folder, name):
    markdown, latex, picture = (
        (folder / f"{name}.{kind}").read_text(encoding="utf-8") for kind in ("md", "tex", "svg")
    )
    assert latex.isascii()
    assert markdown.count("| APS |") == latex.count("APS & ") == len(rows(folder, name))
    for row in rows(folder, name).values():
        assert f"{row['avg_size']:.2f} ± {row['avg_size_std']:.2f}" in markdown
    assert r"my\_model.npz" in latex
    assert "ampling alone" in markdown
    assert "</svg>" in picture
    settings = json.loads((folder / "settings.json").read_text())[name]
    assert (settings["rows"], settings["trials"], settings["k_r"], settings["relax"]) == (3000, 10, [1, 2, 3], 0.1)


@pytest.mark.parametrize(("name", "eta"), [("figure1", 0.7), ("exp1", 0.5)])
def test_standard_straddles_each_level_and_tacp_closes_in(folder, name, eta):
    found = rows(folder, name)
    for alpha in (0.2, 0.1):
        standard = found["Standard", alpha, eta]
        assert standard["cov_tail"] < 1 - alpha < standard["cov_head"]
        for label in ("TACP, holdout", "TACP, reuse"):
            assert found[label, alpha, eta]["cov_gap_ht"] < standard["cov_gap_ht"] / 2
    papers = [0.001, 0.01, 0.02, 0.05, 0.1, 0.5, 1]
    direct = trials(tacp.TACP(DATA.class_counts, eta=eta, lam=papers, k_r=[1, 2, 3]), alpha=0.2)
    assert found["TACP, holdout", 0.2, eta]["cov_tail"] == pytest.approx(float(direct.cov_tail.mean()))


@pytest.mark.parametrize(("name", "etas"), [("exp2", [0.5]), ("eta-tuned", [0.3, 0.5])])
def test_partition_wise_and_tacp_narrow_the_gap(folder, name, etas):
    found = rows(folder, name)
    assert len(found) == 5 * len(etas)
    for (label, _, eta), row in found.items():
        assert row["coverage"] == pytest.approx(0.9, abs=0.015)
        assert label == "Standard" or row["cov_gap_ht"] < found["Standard", 0.1, eta]["cov_gap_ht"] / 2


def test_hindsight_is_the_best_fixed_setting_and_is_called_no_method(folder):
    grid = [(lam, k_r) for lam in (0.001, 0.01, 0.02, 0.05, 0.1, 0.5, 1) for k_r in (1, 2, 3)]
    gaps = {(lam, k): float(trials(tacp.TACP(DATA.class_counts, lam=lam, k_r=k)).cov_gap_ht.mean()) for lam, k in grid}
    row = rows(folder, "exp2")["TACP, hindsight (no method)", 0.1, 0.5]
    assert row["cov_gap_ht"] == pytest.approx(min(gaps.values()), rel=1e-5)
    assert gaps[row["lam"], row["k_r"]] == min(gaps.values())
    assert (row["hindsight"], row["marginal_guarantee"]) == ("True", "none")


def test_classwise_over_covers_with_large_sets(folder):
    row, standard = rows(folder, "exp3")["Classwise", 0.1, 0.5], rows(folder, "exp4")["Standard", 0.1, 0.5]
    assert row["coverage"] > 0.9
    assert row["avg_size"] > 2 * standard["avg_size"]


@pytest.mark.parametrize(("name", "alpha", "extra"), [("exp4", 0.1, set()), ("exp5", 0.05, {"Classwise"})])
def test_soft_tacp_narrows_the_class_gap(folder, name, alpha, extra):
    found = {label: row for (label, at, _), row in rows(folder, name).items() if at == alpha}
    soft = {"sTACP, holdout", "sTACP, reuse", "sTACP, hindsight (no method)"}
    assert set(found) == {"Standard", "Clustered", "RC3P, relax=0.1", "RC3P, relax=0"} | soft | extra
    for label in soft:
        assert found[label]["cov_gap"] < found["Standard"]["cov_gap"]
        assert found[label]["coverage"] == pytest.approx(1 - alpha, abs=0.015)


def test_the_fixed_sweep_keeps_one_setting(folder):
    found = rows(folder, "eta-fixed")
    for eta in (0.3, 0.5):
        row, direct = (
            found["TACP, lam=0.05 k_r=2", 0.1, eta],
            trials(tacp.TACP(DATA.class_counts, eta=eta, lam=0.05, k_r=2)),
        )
        assert row["cov_gap_ht"] == pytest.approx(float(direct.cov_gap_ht.mean()), rel=1e-5)
        assert row["cov_gap_ht"] < found["Standard", 0.1, eta]["cov_gap_ht"]


def test_the_gaps_of_sampling_alone_match_enumeration_and_simulation(experiments):
    study = importlib.import_module("paper.study")
    exact = [
        sum(math.comb(n, k) * 0.9**k * 0.1 ** (n - k) * abs(k / n - 0.9) for k in range(n + 1)) for n in (1, 10, 37)
    ]
    assert study.sampling_gap(torch.tensor([[1, 10, 0, 37]]), 0.1) == pytest.approx(100 * np.mean(exact))
    head, tail = (np.random.default_rng(n).binomial(n, 0.9, 100_000) / n for n in (750, 1989))
    simulated = 100 * np.abs(head - tail).mean()
    assert study.sampling_gap_ht(torch.tensor([750]), torch.tensor([1989]), 0.1) == pytest.approx(simulated, rel=0.01)


def test_a_preset_takes_the_papers_subsets_and_a_rerun_keeps_the_record(experiments, tmp_path):
    labels = np.arange(20).repeat(50)
    np.savez(tmp_path / "m.npz", logits=np.eye(20)[labels], labels=labels, class_counts=np.arange(20, 0, -1))
    flags = [str(tmp_path / "m.npz"), "--logits", *QUICK, "--preset", "imagenet-lt", "--out", str(tmp_path), "--only"]
    assert experiments.main([*flags, "exp3", "--scores", "raps"]) == 0
    assert experiments.main([*flags, "exp2", "--no-hindsight", "--tuning", "reuse"]) == 0
    for rho in (0.3, 0.6):
        record = json.loads((tmp_path / f"rho{rho}" / "settings.json").read_text())
        assert record["exp3"]["rows"] == sum(max(2, int(50 * i**-rho)) for i in range(1, 21))
        assert record["exp3"]["sha256"] == record["exp2"]["sha256"]
        assert "RAPS(k_reg=8)" in rows(tmp_path / f"rho{rho}", "exp3")["Classwise", 0.1, 0.5]["code"]
        assert [key[0] for key in rows(tmp_path / f"rho{rho}", "exp2")] == ["Standard", "Partition-Wise", "TACP, reuse"]


def test_a_presets_subset_that_the_rows_cannot_fill_is_skipped(experiments, tmp_path, capsys):
    assert experiments.main([*QUICK, "--preset", "cifar100-lt", "--only", "exp3", "--out", str(tmp_path)]) == 0
    assert "Skipped mu = 50" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["mu100"]
    settings = json.loads((tmp_path / "mu100" / "settings.json").read_text())["exp3"]
    assert (settings["rows"], settings["k_r"][-1]) == (5478, 10)


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--only exp9", "exp1"), ("--mu 1", "too few"), ("--etas 0.9999", "no tail"), ("--scores x", "no score")],
)
def test_a_mistake_gets_one_line_and_writes_nothing(experiments, file, tmp_path, capsys, flags, words):
    assert experiments.main([file, "--out", str(tmp_path / "out"), *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert not (tmp_path / "out").exists()


def test_the_papers_figures_stand_beside_ours_on_a_pool_like_its_own(experiments, folder, tmp_path):
    """The figures are those of its table of CovGap-HT, for LAC at μ = 100."""
    assert experiments.main([*QUICK, "--max-k-r", "2", "--only", "exp2", "--out", str(tmp_path)]) == 0
    found = {key[0]: row for key, row in rows(tmp_path / "whole", "exp2").items() if row["paper_cov_gap_ht"]}
    papers = {label: (row["paper_cov_gap_ht"], row["paper_avg_size"]) for label, row in found.items()}
    assert papers == {"Standard": (6.35, 7.11), "Partition-Wise": (1.65, 7.44), "TACP, reuse": (0.77, 7.86)}
    markdown, standard = (tmp_path / "whole/exp2.md").read_text(encoding="utf-8"), found["Standard"]
    assert f"{standard['cov_gap_ht_std']:.2f} | 6.35 | {standard['avg_size']:.2f}" in markdown
    assert f"{standard['avg_size_std']:.2f} | 7.11 |" in markdown
    assert "59.80%" in markdown
    assert "Paper" not in (folder / "exp2.md").read_text(encoding="utf-8")


def test_the_papers_class_figures_go_with_the_imagenet_pool_of_their_size(experiments, tmp_path):
    counts = imagenet_lt_counts()
    labels = torch.arange(1000).repeat(50)
    labels = labels[rho_subset(labels, counts, 0.6)]
    logits = torch.randn(2453, 1000, generator=torch.Generator().manual_seed(0)) + 3 * torch.eye(1000)[labels]
    np.savez(tmp_path / "m.npz", logits=logits.numpy(), labels=labels.numpy(), class_counts=counts.numpy())
    assert experiments.main([str(tmp_path / "m.npz"), *QUICK, "--only", "exp3", "--out", str(tmp_path)]) == 0
    (row,) = rows(tmp_path / "whole", "exp3").values()
    assert (row["paper_cov_gap"], row["paper_avg_size"], row["paper_coverage"]) == (9.98, 942.51, 0.9951)
