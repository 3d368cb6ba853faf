"""Groups, weights and a target mix of classes, as columns and options of the commands."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from files_kit import Shell
from methods import simulate

import tacp_torch as tacp

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
COUNTS = [400, 200, 100, 50, 30, 20]


def sites(seed):
    """2,400 rows, of which every fourth comes from a site where the model is weak."""
    good, bad = (simulate(2400, COUNTS, seed=seed, signal=signal) for signal in (2.5, 1.0))
    noisy = torch.arange(2400) % 4 == 0
    return torch.where(noisy[:, None], bad[0], good[0]), good[1], noisy


CAL, TEST = sites(0), sites(1)


def weights_of(noisy):
    return 1 + 8 * noisy.double()


def write(name, logits, labels, noisy, names=("=north", "south")):
    table = pd.DataFrame(logits.double().numpy(), columns=[f"logit_{k}" for k in range(6)])
    table.assign(label=labels.numpy(), site=np.array(names)[noisy.long()], w=weights_of(noisy).numpy()).to_csv(
        name, index=False
    )


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    shell = Shell(tmp_path, monkeypatch, capsys)
    write("cal.csv", *CAL)
    write("test.csv", *TEST)
    Path("counts.txt").write_text("\n".join(map(str, COUNTS)))
    return shell.run


def lists(sets):
    return [row.nonzero().flatten().tolist() for row in sets]


def lac(quantile=None, **rows):
    return tacp.ConformalPredictor(tacp.LAC(), None, quantile).calibrate(CAL[0].double(), CAL[1], **rows)


def test_groups_go_from_calibration_to_the_report(run):
    out = run("calibrate cal.csv -o p --score lac --groups-key site").out
    assert "each of the 2 groups" in out
    shown = run("predict p test.csv --groups-key site --format json")
    report, sets = json.loads(shown.out), lac(groups=CAL[2].long())(TEST[0].double(), groups=TEST[2].long())
    assert [sorted(row) for row in report["sets"]] == lists(sets)
    covered = sets[range(2400), TEST[1]].double()
    expected = {"=north": float(covered[~TEST[2]].mean()), "south": float(covered[TEST[2]].mean())}
    assert report["group_coverage"] == pytest.approx(expected)
    assert f"south {expected['south']:.1%}" in shown.err

    run("calibrate cal.csv -o plain --score lac")
    shown = run("predict plain test.csv --groups-key site --format json")
    assert json.loads(shown.out)["group_coverage"]["south"] < 0.8 < 0.86 < expected["south"]
    assert "no group has a guarantee" in shown.err


def test_settings_and_bands_are_printed_for_each_group_by_name(run):
    out = run("calibrate cal.csv -o p --counts counts.txt --groups-key site --quantile tail-aware").out
    assert [line.split()[0] for line in out.splitlines()].count("=north") == 2
    out = run("calibrate cal.csv -o p --counts counts.txt --groups-key site --score lac --penalty tacp").out
    lams = re.findall(r"Settings in group (?:=north|south): .*lam=(.*?),", out)
    assert [float(lam) for lam in lams] == pytest.approx(tacp.load("p").tuned["lam"].tolist(), rel=1e-5)


def test_weights_go_from_calibration_to_the_sets(run):
    run("calibrate cal.csv -o p --score lac --weights-key w")
    found = json.loads(run("predict p test.csv --weights-key w --format json").out)["sets"]
    expected = lac(weights=weights_of(CAL[2]))(TEST[0].double(), weights=weights_of(TEST[2]))
    assert [sorted(row) for row in found] == lists(expected) != lists(lac()(TEST[0].double()))


def test_forgotten_columns_and_unseen_groups_are_named(run):
    run("calibrate cal.csv -o by_site --groups-key site")
    run("calibrate cal.csv -o weighed --weights-key w")
    write("new.csv", *TEST, names=("=north", "Süd `alpha`"))
    for command, words in {
        "predict by_site test.csv": "with --groups-key",
        "predict weighed test.csv": "with --weights-key",
        "predict by_site test.csv --groups-key site --weights-key w": "Leave out --weights-key",
        "predict by_site new.csv --groups-key site": "the group 'Süd `alpha`' in new.csv",
        "calibrate cal.csv -o out --weights-key w --confidence 0.9": "--weights-key cannot go with --confidence",
        "compare cal.csv --weights-key w --target uniform": "--weights-key cannot go with --target",
        "compare cal.csv --weights-key w --methods rc3p": "no guarantee is known",
    }.items():
        assert words in run(command, 1).err.splitlines()[-1]


def test_each_way_to_give_a_target(run):
    new = simulate(1000, COUNTS[::-1], seed=2, signal=2.5)[0].double()
    np.save("new.npy", new.numpy())
    Path("mix.txt").write_text("1\n2\n3\n4\n5\n6\n")
    for option, target in {
        "--target uniform": None,
        "--target training --counts counts.txt": COUNTS,
        "--target mix.txt": [1, 2, 3, 4, 5, 6],
        "--target-from new.npy": tacp.estimate_prior(CAL[0].double(), CAL[1], new),
    }.items():
        shown = run(f"calibrate cal.csv -o p --score lac {option}")
        expected = lac(tacp.LabelWeighted(target=target))
        torch.testing.assert_close(tacp.load("p").thresholds, expected.thresholds)
        assert expected.guarantee in shown.out
        assert ("not for the true mix" in shown.err) == ("from" in option)


def test_compare_reports_each_group(run):
    out = run("compare cal.csv --groups-key site --trials 20 --scores lac --methods standard tacp --json o.json").out
    assert "Coverage % in each group" in out
    for row in json.loads(Path("o.json").read_text())["results"]:
        assert (row["cov_group:=north"], row["cov_group:south"]) == pytest.approx((0.9, 0.9), abs=0.02)


@pytest.mark.parametrize("shift", ["weights", "target"])
def test_compare_counts_test_rows_as_deployment_would(shift):
    logits, labels, noisy = CAL
    by_row = weights_of(noisy) if shift == "weights" else 1 / labels.bincount()[labels].double()
    options = {"weights": by_row} if shift == "weights" else {"target": [1] * 6}
    found = tacp.compare(
        logits, labels, class_counts=COUNTS, scores="lac", methods="standard,tail-aware", trials=8, **options
    )
    entry, weights = found.entries[0], options.get("weights")
    for trial, split in enumerate(tacp.random_splits(2400, trials=8)):
        own, theirs = (None, None) if weights is None else (weights[split], weights[~split])
        sets = entry.predictor.calibrate(logits[split], labels[split], weights=own)(logits[~split], weights=theirs)
        share = by_row[~split] / by_row[~split].sum()
        expected = [float(share @ x.double()) for x in (sets[range(1200), labels[~split]], sets.sum(-1))]
        assert [entry.figures[name][trial] for name in ("coverage", "avg_size")] == pytest.approx(expected, rel=1e-4)
    assert entry.mean("coverage") > 0.89
    if shift == "weights":
        assert found.notes == ["Left out, for want of a guarantee with row weights: TailAware."]
    else:
        assert [entry.marginal for entry in found.entries] == ["exact", "none"]


@pytest.mark.parametrize(
    "command", ["calibrate a.npz -o p", "compare a.npz --trials 2 --scores lac --methods standard"]
)
def test_a_mix_unlike_trainings_gets_a_note_and_no_other_does(run, command):
    def notes(rows, mix, counts, seed=0, more=""):
        logits, labels, _ = simulate(rows, mix, seed=seed)
        np.savez("a.npz", logits=logits.numpy(), labels=labels.numpy(), class_counts=counts)
        return "--target training" in " ".join("".join(run(f"{command} {more}")).split())

    long_tail = [1000 // (k + 1) for k in range(200)]
    assert notes(200, [1] * 6, COUNTS)
    assert notes(300, [1] * 200, long_tail)
    assert notes(2000, long_tail, [10] * 200)
    assert not notes(200, [1] * 6, COUNTS, more="--target uniform")
    for seed, rows in enumerate((12, 25, 50, 100, 400, 3000)):
        assert not notes(rows, COUNTS, COUNTS, seed)
        assert not notes(rows, long_tail, long_tail, seed)
