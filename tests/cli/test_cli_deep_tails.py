"""The commands on a deep tail: floors within a size budget, unknown classes and caps on the sets."""

import math
import re
from functools import cache

import numpy as np
import pytest
from files_kit import WORDS, P, Shell, Y, advised, frame, save

import tacp_torch as tacp
from tacp_torch.data import example_outputs, simulated_outputs

pytestmark = pytest.mark.filterwarnings("always")

# Simulated: 60 classes, of which the model has learnt nothing about the rarest 25 for four rows in ten.
COUNTS = np.ceil(2000 / np.arange(1, 61) ** 1.3)
BANDS = tacp.frequency_bands(COUNTS).numpy()
_random = np.random.default_rng(0)
LABELS = _random.choice(60, 4000, p=COUNTS / COUNTS.sum())
_signal = np.where((LABELS >= 35) & (_random.random(4000) < 0.4), 0, 3.5)
LOGITS = 3.5 * (_random.normal(size=(4000, 60)) + _signal[:, None] * np.eye(60)[LABELS]) + np.log(COUNTS)
WITH_UNKNOWN = np.where(_random.random(4000) < 0.03, -1, LABELS)
FILES = {"known.npz": LABELS, "all.npz --unknown-index -1": WITH_UNKNOWN}


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    shell = Shell(tmp_path, monkeypatch, capsys)
    np.savez("known.npz", logits=LOGITS, labels=LABELS, class_counts=COUNTS)
    np.savez("all.npz", logits=LOGITS, labels=WITH_UNKNOWN, class_counts=COUNTS)
    return shell


def advice(shell, words, trials=10):
    """The screen on one line, the figures of each of its rows, and the recommended command's words."""
    out = shell.run(f"compare {words} --trials {trials}").out
    rows = re.findall(r"^([> ]) (.+?)((?: +[\d.]+){6})  ", out, re.M)
    figures = {">" if arrow == ">" else name: [float(cell) for cell in cells.split()] for arrow, name, cells in rows}
    return " ".join(out.split()), figures, re.search(r"^    tacp (.*)", out, re.M)[1]


@pytest.fixture(scope="module")
def advice_once():
    """`advice`, kept for the next test with the same words. Only for the two files that every `shell` starts with."""
    found = {}

    def kept(shell, words):
        if words not in found:
            found[words] = advice(shell, words)
        return found[words]

    return kept


def quantile(scores, coverage):
    place = math.ceil((len(scores) + 1) * coverage - 1e-9)
    return np.sort(scores)[place - 1] if place <= len(scores) else math.inf


@cache
def plain_size(file, floor, gamma, trials=10):
    """The mean size under a floor on the command's splits, in NumPy. `gamma` is 0 for LAC and 1 for PAS."""
    labels, probs = FILES[file], np.exp(LOGITS) / np.exp(LOGITS).sum(1, keepdims=True)
    scores, sizes = -probs / COUNTS**gamma, []
    true = np.where(labels >= 0, scores[np.arange(len(labels)), labels], math.inf)
    for split in tacp.random_splits(len(labels), trials=trials).numpy():
        own = [true[split & (labels >= 0) & (BANDS[labels] == band)] for band in range(6)]
        floors = np.array([quantile(each, floor) if floor else -math.inf for each in own])
        sizes.append((scores[~split] <= np.maximum(quantile(true[split], 0.9), floors[BANDS])).sum(1).mean())
    return np.mean(sizes)


@pytest.mark.parametrize(("budget", "option"), [(1.1, " --size-budget 1.1"), (2, "")], ids=["given", "default"])
@pytest.mark.parametrize("file", FILES)
def test_the_highest_floor_that_fits_is_recommended(shell, advice_once, file, budget, option):
    text, figures, command = advice_once(shell, file + option)
    limit = budget * plain_size(file, None, 0)
    sizes = {(step / 20, gamma): plain_size(file, step / 20, gamma) for step in range(1, 19) for gamma in (0, 1)}
    floor, gamma = max(key for key, size in sizes.items() if size <= limit)
    assert floor < 0.9
    assert f"--score {'pas' if gamma else 'lac'} --quantile coverage-floor --floor {floor}" in command
    assert figures[">"][0] == pytest.approx(sizes[floor, gamma], abs=0.051)
    assert "the highest coverage that each band can be guaranteed" in text


@pytest.mark.parametrize("file", FILES)
def test_the_stated_budget_buys_the_full_guarantee_for_all_rows(shell, advice_once, file):
    text, _, _ = advice_once(shell, file)
    size, budget = re.search(r"full 90% in each band would take (\S+) labels a set; (.*?) allows", text).groups()
    _, figures, command = advice(shell, f"{file} {budget}")
    assert figures[">"][0] == pytest.approx(float(size), abs=0.051)
    assert "at least 90% in each of the 6 groups" in shell.run(command).out
    assert "always missed" not in tacp.load("predictor.tacp").guarantee


def test_promises_for_known_classes_alone_are_marked_and_never_recommended(shell):
    text, figures, command = advice(shell, "all.npz --unknown-index -1 --size-budget 99")
    known = np.mean(WITH_UNKNOWN >= 0)
    assert figures["PAS on bands (ours) ?"][1] == pytest.approx(90 * known, abs=1)
    assert figures["Ordinary"][1] == pytest.approx(90, abs=0.7)
    assert f"unknown classes ({(WITH_UNKNOWN < 0).sum()}) count as misses" in text
    assert "--quantile coverage-floor --floor 0.9" in command


def test_ordinary_sets_are_recommended_where_they_do_as_well(shell):
    labels = np.arange(3000) % 12
    logits = 2 * (np.random.default_rng(1).normal(size=(3000, 12)) + 2 * np.eye(12)[labels])
    np.savez("even.npz", logits=logits, labels=labels, class_counts=[100] * 12)
    _, figures, _ = advice(shell, "even.npz")
    assert figures[">"][0] <= 1.05 * min(row[0] for row in figures.values())


def test_a_cap_leaves_out_what_it_puts_out_of_reach(shell):
    text, figures, command = advice(shell, "known.npz --max-size 4")
    assert re.search("out of reach .*Classwise", text)
    assert "Classwise" not in figures
    shell.run(command)
    assert tacp.load("predictor.tacp")(LOGITS).sum(1).max() == 4


def test_the_note_on_the_mix_can_be_followed_with_unknown_rows(shell):
    data = simulated_outputs(rows=900, num_classes=8)
    labels = np.where(np.arange(900) % 50, data.labels, -1)
    np.savez("a.npz", logits=data.logits, labels=labels, class_counts=[9000, *[10] * 7])
    (flag,) = advised(shell.run("calibrate a.npz --unknown-index -1 -o p").err, "--target")
    text, _, command = advice(shell, f"a.npz --unknown-index -1 {flag}", trials=3)
    assert "882 rows" in text
    assert "unknown classes are left out" in text
    shell.run(command)
    shell.run("calibrate a.npz --unknown-index -1 -o p --target-from a.npz")


def test_a_name_that_is_no_class_counts_as_a_miss_on_request(shell):
    odd = np.arange(120) < 12
    (flag,) = advised(shell.refuses(save(frame(label=np.where(odd, "yak", WORDS)))), "--unknown-index")
    shell.calibrates(f"a.csv {flag}", np.where(odd[:, None], -math.inf, P), Y, warning="'yak'")


def test_the_warning_of_costly_bands_names_a_floor_that_mends_it(shell):
    method = "calibrate known.npz -o p --score lac --alpha 0.05"
    (warning,) = re.findall("tacp: warning: .*", shell.run(f"{method} --quantile partial-pooling").err)
    before = tacp.load("p")(LOGITS).sum()
    assert "warning" not in shell.run(f"{method} {re.search(r'--quantile .*? --floor [0-9.]+[0-9]', warning)[0]}").err
    assert tacp.load("p")(LOGITS).sum() < before / 1.5


def test_a_budget_on_bands_spends_no_rows_and_is_a_multiple_of_the_ordinary_size(shell):
    method = "calibrate known.npz -o p --score pas --quantile partition-wise --bands 6"
    shell.run(method)
    plain = tacp.load("p")
    (warning,) = re.findall("tacp: warning: .*", shell.run(f"{method} --size-budget 2").err)
    assert tacp.load("p").thresholds.tolist() == plain.thresholds.tolist()

    probs = np.exp(LOGITS) / np.exp(LOGITS).sum(1, keepdims=True)
    ordinary = (-probs <= quantile(-probs[np.arange(4000), LABELS], 0.9)).sum(1).mean()
    size = int(plain(LOGITS).sum()) / 4000
    assert f"hold {size:.1f} labels, where ordinary ones hold {ordinary:.1f}" in warning
    assert "warning" not in shell.run(f"{method} --size-budget {1.01 * size / ordinary}").err
    _, _, command = advice(shell, f"known.npz {re.search('`tacp compare (.*?)`', warning)[1]}")
    assert "warning" not in shell.run(f"{command} --size-budget 2.2").err


@pytest.mark.parametrize(
    ("options", "alpha", "counts_unknown"),
    [("", 0.1, True), ("", 0.02, False), ("--weights-key w", 0.1, False)],
    ids=["within reach", "out of reach", "weights"],
)
def test_the_ordinary_size_makes_up_for_unknown_rows_where_it_can(shell, options, alpha, counts_unknown):
    np.savez("a.npz", logits=LOGITS, labels=WITH_UNKNOWN, w=np.ones(4000))
    method = f"calibrate a.npz -o p --score lac --quantile classwise --unknown-index -1 --alpha {alpha}"
    err = shell.run(f"{method} --size-budget 1 {options}").err

    probs = np.exp(LOGITS) / np.exp(LOGITS).sum(1, keepdims=True)
    true = np.where(WITH_UNKNOWN >= 0, -probs[np.arange(4000), WITH_UNKNOWN], math.inf)
    threshold = quantile(true if counts_unknown else true[WITH_UNKNOWN >= 0], 1 - alpha)
    assert f"ordinary ones hold {(-probs <= threshold).sum(1).mean():.1f}." in err


@pytest.mark.parametrize("remedy", [0, 1], ids=["a number", "fit"])
def test_the_warning_of_tiny_logits_gives_flags_that_mend_it(shell, remedy):
    data = example_outputs()
    np.savez("a.npz", logits=data.logits / 30, labels=data.labels, class_counts=data.class_counts)
    method = "calibrate a.npz -o p --score pas --quantile partition-wise --bands 6"
    flag = advised(shell.run(method).err, "--temperature")[remedy]
    assert "warning" not in shell.run(f"{method} {flag}").err
    assert tacp.load("p")(data.logits / 30).sum(1).float().mean() < 12  # 10 at the model's own scale, 66 without
    assert "warning" not in shell.run(f"compare a.npz {flag} --trials 2 --scores lac --methods standard").err


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("calibrate known.npz -o p --quantile coverage-floor", "needs --floor"),
        ("calibrate known.npz -o p --floor 0.7", "only with --quantile coverage-floor"),
        ("calibrate known.npz -o p --scaling-rows 50", "only with --scaling"),
        ("calibrate known.npz -o p --scaling --scaling-rows 4000", "lower --scaling-rows"),
        ("calibrate known.npz -o p --max-size 1 --alpha 0.01", "raise --max-size"),
        ("calibrate all.npz -o p --unknown-index -1 --alpha 0.01", "by removing the other rows"),
        ("compare all.npz --unknown-index -1 --alpha 0.01", "out of reach"),
        ("compare known.npz --methods tacp --floor 0.7", "pas-floor"),
        ("compare known.npz --scaling --target uniform", "--scaling cannot"),
    ],
)
def test_a_mistake_is_one_line_in_the_commands_words(shell, command, words):
    (line,) = shell.run(command, 1).err.splitlines()
    assert words in line
    assert "`" not in line


@pytest.mark.parametrize("unknown", [False, True], ids=["known rows", "all rows"])
def test_on_simplequestions_the_advice_holds_and_its_command_serves_it(shell, data_dir, unknown):
    data = dict(np.load(data_dir / "simplequestions.npz"))
    kept = unknown | (data["labels"] >= 0)
    logits, labels, counts = data["logits"][kept], data["labels"][kept], data["class_counts"]
    np.savez("a.npz", logits=logits, labels=labels, class_counts=counts)
    _, figures, command = advice(shell, "a.npz" + " --unknown-index -1" * unknown)
    size, overall, _, _, rarest, _ = figures[">"]
    assert rarest >= 65
    assert overall >= 89.5
    assert size <= 2 * figures["Ordinary"][0] + 0.1  # both are rounded

    served, in_rarest = [], (labels >= 0) & (tacp.frequency_bands(counts).numpy()[labels] == 5)
    for split in tacp.random_splits(len(labels), trials=10).numpy():
        np.savez("a.npz", logits=logits[split], labels=labels[split], class_counts=counts)
        shell.run(command)
        sets = tacp.load("predictor.tacp")(logits).numpy()
        served.append(
            [sets[~split].sum(1).mean(), 100 * sets[np.arange(len(labels)), labels][~split & in_rarest].mean()]
        )
    assert np.mean(served, 0) == pytest.approx([size, rarest], rel=0.015)
