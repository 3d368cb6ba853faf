"""`tacp calibrate` and `tacp predict`."""

import csv
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from methods import gaussian
from serving_cases import COUNTS, calibrate, simulate

import tacp_torch as tacp
from tacp_torch.cli import main
from tacp_torch.saving import to_bytes

CAL, TEST = simulate(400), simulate(300, seed=1)
NAMES = ["=1+1", "-2", "@a;=b", "007", 'say "hi", go', "café", "3/4", "+x"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("cal.npz", logits=CAL[0].numpy(), labels=CAL[1].numpy(), class_counts=COUNTS)
    np.savez("test.npz", logits=TEST[0].numpy(), labels=TEST[1].numpy())
    np.save("bare.npy", TEST[0].numpy())


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        found = main([*command.split(), "--device", "cpu"])
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return run


def lac_lists():
    """LAC's sets at alpha = 0.1, from the definition."""
    own = CAL[0].double().softmax(-1)[range(400), CAL[1]]
    least = sorted(own.tolist(), reverse=True)[math.ceil(401 * 0.9) - 1]
    rows = TEST[0].double().softmax(-1).tolist()
    return [[k for k in sorted(range(8), key=lambda k: -row[k]) if row[k] >= least] for row in rows]


@pytest.mark.parametrize(
    ("options", "parts", "keywords"),
    [
        ("", [tacp.APS()], {}),
        (
            "--score lac --penalty tacp --eta 0.7 --size-budget 1.2 --temperature fit --seed 3",
            [tacp.LAC(temperature=None), tacp.TACP(COUNTS, eta=0.7)],
            {"size_budget": 1.2, "seed": 3},
        ),
        (
            "--score RAPS --score-lam 0.1 --k-reg 2 --penalty soft-tacp --lam 1,8 --k-r 2 --tuning reuse",
            [tacp.RAPS(lam=0.1, k_reg=2), tacp.SoftTACP(COUNTS, lam=[1, 8], k_r=2)],
            {"tuning": "reuse"},
        ),
        (
            "--score topk --no-randomize --quantile rc3p --relax 0.5",
            [tacp.TopK(randomized=False), None, tacp.RC3P(relax=0.5)],
            {},
        ),
        (
            "--score pas --gamma fit --quantile partitionwise --eta 0.7",
            [tacp.PAS(COUNTS, gamma=None), None, tacp.PartitionWise([True] * 2 + [False] * 6)],
            {},
        ),
        ("--score saps --quantile interpq --tau 0.9", [tacp.SAPS(), None, tacp.InterpQ(0.9)], {}),
        (
            "--score margin --temperature 2 --quantile label-weighted --absent ignore --alpha 0.4 --no-empty",
            [tacp.Margin(temperature=2), None, tacp.LabelWeighted(absent="ignore")],
            {"alpha": 0.4, "allow_empty": False},
        ),
        (
            "--quantile TailAware --bands 3 --k-r 2 --eta 0.6 --confidence 0.8",
            [tacp.APS(), None, tacp.TailAware(COUNTS, bands=3, k_r=2, eta=0.6)],
            {"confidence": 0.8},
        ),
        (
            "--score pas --quantile partition-wise --bands 3",
            [tacp.PAS(COUNTS), None, tacp.PartitionWise(tacp.frequency_bands(COUNTS, 3))],
            {},
        ),
        (
            "--score pas --quantile partial-pooling",
            [tacp.PAS(COUNTS), None, tacp.PartialPooling(tacp.frequency_bands(COUNTS))],
            {},
        ),
        (
            "--quantile PartialPooling --bands 3 --eta 0.7 --strength 2 --scaling --scaling-rows 100",
            [tacp.APS(), None, tacp.PartialPooling(tacp.frequency_bands(COUNTS, 3, eta=0.7), strength=2)],
            {"scaling": tacp.ClassScaling(COUNTS, rows=100)},
        ),
        (
            "--score lac --quantile coverage-floor --floor 0.8 --bands 3 --max-size 6 --unknown-index -1",
            [tacp.LAC(), None, tacp.CoverageFloor(tacp.frequency_bands(COUNTS, 3), 0.8)],
            {"max_size": 6, "unknown_index": -1},
        ),
        ("--score raps --score-lam 0.01,0.2", [tacp.RAPS(lam=[0.01, 0.2])], {}),
        ("--score saps --score-lam fit --penalty tacp", [tacp.SAPS(lam=None), tacp.TACP(COUNTS)], {}),
        ("--score pas --gamma fit --aim head-tail", [tacp.PAS(COUNTS, gamma=None)], {"aim": "head-tail"}),
        ("--quantile classwise", [tacp.APS(), None, tacp.Classwise()], {}),
        (
            "--quantile clustered --num-clusters 2 --cluster-fraction 0.5",
            [tacp.APS(), None, tacp.Clustered(num_clusters=2, cluster_fraction=0.5)],
            {},
        ),
    ],
)
def test_calibrate_equals_the_library(run, options, parts, keywords):
    printed = run(f"calibrate cal.npz -o p {options}").out
    expected, found = calibrate(tacp.ConformalPredictor(*parts, **keywords), *CAL), tacp.load("p")
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), rtol=0, atol=0)
    assert found.allow_empty == expected.allow_empty
    assert expected.guarantee.replace('tuning="holdout"', "--tuning holdout") in printed


@pytest.mark.parametrize("quantile", ["tail-aware", "partition-wise", "partition-wise --bands 3"])
def test_each_band_is_printed_commonest_first(run, quantile):
    printed = run(f"calibrate cal.npz -o p --quantile {quantile}").out
    names = ["Band 0", "Band 1", "Band 2"] if "bands" in quantile else ["Head", "Tail"]
    predictor, bands = tacp.load("p"), tacp.frequency_bands(COUNTS, len(names))
    summary = predictor.band_summary()
    assert f"\n{summary}\n" in printed
    found = re.findall(r"^(Head|Tail|Band \d) +(\d+) +(\d+) +90% +(.*)", printed, re.M)
    assert [name for name, *_ in found] == names
    for band, (_, classes, rows, limits) in enumerate(found):
        member = int((bands == band).nonzero()[0])
        expected = [(bands == band).sum(), (bands[CAL[1]] == band).sum(), predictor.thresholds[member]]
        if quantile == "tail-aware":
            expected.append(summary.lam[summary.band_of_class[member]])
        line = [float(cell) for cell in (classes, rows, *limits.split())]
        assert line == pytest.approx([float(value) for value in expected], rel=1e-5)


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--quantile tail-aware --bands 6 --alpha 0.002", "lower --bands"),
        ("--size-budget 2", "--size-budget has no effect"),
        ("--aim size", "--aim has no effect"),
        ("--score lac --penalty tacp --lam 0.000001,0.000002", "--quantile tail-aware"),
        ("--penalty stacp --size-budget 0.01", "--size-budget 0.01"),
    ],
)
def test_remedies_name_options_and_not_python(run, options, words):
    logits, labels, counts = gaussian(10, 50, 1.5, rows=1500)
    np.savez("long.npz", logits=logits.numpy(), labels=labels.numpy(), class_counts=np.round(counts))
    err = run(f"calibrate long.npz -o p {options}").err
    assert words in err
    assert not set("`=") & set(err)


def test_every_format_lists_the_sets_of_the_definition(run):
    run("calibrate cal.npz -o p --score lac")
    expected, labels = lac_lists(), TEST[1].tolist()
    covered = [label in members for label, members in zip(labels, expected, strict=True)]

    shown = run("predict p test.npz")
    assert shown.out.splitlines() == [f"{i}: {{{', '.join(map(str, row))}}}" for i, row in enumerate(expected)]
    assert f"Coverage: {np.mean(covered):.1%} (target 90%)" in shown.err
    assert "Coverage" not in run("predict p bare.npy").err

    assert not run("predict p test.npz -o sets.json").out
    written = json.loads(Path("sets.json").read_text())
    assert written == json.loads(run("predict p test.npz --format json").out)
    assert written["sets"] == expected
    assert written["coverage"] == np.mean(covered)
    assert written["avg_size"] == np.mean([len(row) for row in expected])

    run("predict p test.npz -o sets.CSV")
    rows = list(csv.DictReader(Path("sets.CSV").read_text().splitlines()))
    assert [json.loads(row["set"]) for row in rows] == expected
    assert [(int(row["label"]), row["covered"] == "1") for row in rows] == list(zip(labels, covered, strict=True))


def test_names_come_from_calibration_and_stay_text(run):
    Path("names.txt").write_text("\n".join(NAMES), encoding="utf-8")
    run("calibrate cal.npz -o p --score lac --class-names names.txt")
    run("predict p bare.npy -o sets.csv")
    assert Path("sets.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    lines = Path("sets.csv").read_text(encoding="utf-8-sig").splitlines()
    assert [json.loads(row["set"]) for row in csv.DictReader(lines)] == [[NAMES[k] for k in s] for s in lac_lists()]
    for delimiter in ",;":
        assert not any(cell[0] in "=+-@" for row in csv.reader(lines, delimiter=delimiter) for cell in row)
    assert '"say \\"hi\\", go"' in run("predict p bare.npy").out

    Path("names.txt").write_text("\n".join(NAMES[::-1]), encoding="utf-8")
    assert "another order" in run("predict p bare.npy --class-names names.txt", 1).err
    Path("names.txt").write_text("\n".join("abcdefgh"))
    assert json.loads(run("predict p bare.npy --class-names names.txt --format json").out)["sets"] == [
        ["abcdefgh"[k] for k in row] for row in lac_lists()
    ]


def test_a_seed_repeats_the_sets_and_nothing_else_does(run):
    run("calibrate cal.npz -o p")
    first, again, other = (run(f"predict p bare.npy --seed {seed}").out for seed in (1, 1, 2))
    assert first == again != other
    assert run("predict p bare.npy").out != run("predict p bare.npy").out


def test_one_seed_gives_one_row_files_different_draws(run):
    run("calibrate cal.npz -o p --alpha 0.5")
    shown = set()
    for top in range(20, 40):
        np.save("one.npy", np.float32([[top] + [0] * 7]))
        shown.add(run("predict p one.npy --seed 0").out)
    assert shown == {"0: {}\n", "0: {0}\n"}


def test_a_checkpoint_with_head_and_tail(run):
    predictor = tacp.ConformalPredictor(tacp.LAC(), tacp.TACP(COUNTS, lam=0, k_r=1), class_dim=1).calibrate(*CAL)
    contents = [to_bytes(predictor, name="a"), to_bytes(predictor.with_alpha(0.5), name="b")]
    torch.save([torch.frombuffer(bytearray(content), dtype=torch.uint8) for content in contents], "best.ckpt")
    assert "--name" in run("predict best.ckpt test.npz", 1).err
    written = json.loads(run("predict best.ckpt test.npz --name a --format json").out)
    assert written["sets"] == lac_lists()
    pairs = list(zip(TEST[1].tolist(), lac_lists(), strict=True))
    assert written["cov_head"] == np.mean([label in row for label, row in pairs if label == 0])
    assert written["cov_tail"] == np.mean([label in row for label, row in pairs if label != 0])


def test_logits_and_probabilities_are_never_mixed(run):
    np.savez("cal_probs.npz", probs=CAL[0].softmax(-1).numpy(), labels=CAL[1].numpy())
    np.save("unnamed.npy", TEST[0].softmax(-1).numpy())
    run("calibrate cal_probs.npz -o on_probs --score lac")
    run("calibrate cal.npz -o on_logits --score lac")
    assert json.loads(run("predict on_probs unnamed.npy --probs --format json").out)["sets"] == lac_lists()
    run("predict on_logits unnamed.npy --logits")
    np.save("labels.npy", TEST[1].numpy())
    for command, message in {
        "predict on_probs test.npz": "calibrated on probabilities",
        "predict on_probs bare.npy --probs": "sum to 1",
        "predict on_logits cal_probs.npz": "calibrated on logits",
        "predict on_logits unnamed.npy": "sums to 1",
        "calibrate unnamed.npy --labels labels.npy -o p": "sums to 1",
        "calibrate cal_probs.npz --logits -o p": "Leave out --logits",
    }.items():
        assert message in run(command, 1).err


class Own(tacp.Score):
    pass


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("calibrate test.npz -o out --penalty tacp", "--counts"),
        ("calibrate bare.npy -o out", "--labels"),
        ("calibrate cal.npz -o out --lam 1", "only with --penalty tacp or --penalty stacp"),
        ("calibrate cal.npz -o out --score lac --no-randomize", "--no-randomize applies only"),
        ("calibrate cal.npz -o out --quantile interpq", "--tau"),
        ("calibrate cal.npz -o out --quantile tail-aware --k-r 1,2", "one number"),
        ("calibrate cal.npz -o out --bands 4", "only with --quantile tail-aware or --quantile partition-wise"),
        ("calibrate cal.npz -o out --estimate-counts", "they are given"),
        ("calibrate cal.npz -o out --target uniform --quantile classwise", "Drop one"),
        ("calibrate test.npz -o out --target training", "--counts"),
        ("calibrate cal.npz -o out --target-from narrow.npy", "has 5 classes"),
        ("calibrate cal.npz -o out --penalty tacp --tuning reuse --confidence 0.9", "Use --tuning holdout"),
        ("calibrate cal.npz -o out --probs", "leave out --probs"),
        ("calibrate cal.npz -o cal.npz", "overwrite an input"),
        ("calibrate cal.npz -o absent/out", "no folder"),
        ("predict p test.npz -o p", "overwrite an input"),
        ("predict test.npz p -o out", "neither a tacp_torch predictor"),
        ("predict p narrow.npy -o out", "has 5 classes"),
        ("predict p test.npz -o out.xlsx", "cannot be written as .xlsx"),
        ("predict fresh test.npz -o out", "before it was calibrated"),
        ("predict trials test.npz -o out", "batch of trials"),
        ("predict own test.npz -o out", "only the built-in"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(run, command, message):
    predictor = tacp.ConformalPredictor(tacp.LAC())
    predictor.save("fresh")
    predictor.calibrate(*CAL).save("p")
    predictor.calibrate(*CAL, mask=tacp.random_splits(400, trials=2)).save("trials")
    tacp.ConformalPredictor(Own()).save("own")
    np.save("narrow.npy", TEST[0][:, :5].numpy())
    before = {path: path.read_bytes() for path in Path().iterdir()}
    (line,) = run(command, 1).err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("option", "message", "commands"),
    [
        ("--alpha 90", "0.1 asks for 90%", ["compare cal.npz", "calibrate cal.npz -o out"]),
        ("--size-budget 0", "positive ratio", ["compare cal.npz", "calibrate cal.npz -o out"]),
        ("--seed -1", "--seed", ["compare", "calibrate cal.npz -o out", "predict p test.npz -o out", "logits"]),
        ("--device gpu", "best present", ["compare", "calibrate cal.npz -o out", "predict p test.npz", "logits"]),
    ],
)
def test_every_command_refuses_a_bad_value_alike(run, option, message, commands):
    for command in commands:
        (line,) = run(f"{command} {option}", 2).err.splitlines()
        assert message in line
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("slot", "kind", "spellings"),
    [
        ("penalty", tacp.SoftTACP, ["stacp", "softtacp", "SoftTACP"]),
        ("quantile", tacp.PartitionWise, ["partition-wise", "partitionwise", "pw"]),
        ("quantile", tacp.LabelWeighted, ["label-weighted", "labelweighted"]),
    ],
)
def test_compare_and_calibrate_take_the_same_names(run, slot, kind, spellings):
    for name in spellings:
        run(f"calibrate cal.npz -o p --alpha 0.4 --{slot} {name}")
        assert type(getattr(tacp.load("p"), slot)) is kind
        run(f"compare cal.npz --alpha 0.4 --trials 2 --scores lac --methods {name} --json o.json")
        assert json.loads(Path("o.json").read_text())["results"][0]["method"] == spellings[0]


def test_a_tilde_that_the_shell_left_is_the_home_folder(run, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    run("calibrate cal.npz --output=~/p")
    run("predict p bare.npy --labels=~/test.npz --output=~/sets.csv")
    run("compare cal.npz --trials 2 --scores lac --methods standard --json=~/o.json")
    assert {"sets.csv", "o.json"} <= {path.name for path in tmp_path.iterdir()}
