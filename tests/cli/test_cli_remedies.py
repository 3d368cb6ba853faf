"""The commands word the library's errors, warnings and guarantees as options, from their parts."""

import ast
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from methods import gaussian
from public_names import command_lines

import tacp_torch as tacp
from tacp_torch.cli import main
from tacp_torch.cli.remedies import ACTIONS, FLAGS, REMEDIES, explained
from tacp_torch.support.messages import Action, Argument, ConformalError, Message
from tacp_torch.support.warning import warn

pytestmark = pytest.mark.filterwarnings("always")

PYTHON = re.compile(r"`\w+`|(?<!clamp\()\b\w+=|`[A-Z]\w*\(|tacp_torch\.")
"""An argument in backticks or with a value, or a call of the library. The remedy for ties quotes tensor code."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("remedies"), np.random.RandomState(0)
    logits, labels, counts = gaussian(10, 50, 1.5, rows=1500)
    probs, logits, labels, counts = logits.softmax(-1).numpy(), logits.numpy(), labels.numpy(), np.round(counts)
    weights = {"w": random.rand(1500) + 0.5, "heavy": np.exp(5 * random.randn(1500)), "zero": np.zeros(1500)}
    deep_logits, deep_labels, deep_counts = gaussian(200, 500, 2.5, rows=4000)
    deep = {"labels": deep_labels.numpy(), "class_counts": np.round(deep_counts) + 1}
    files = {
        "plain": weights,
        "one": {"logits": logits[:1], "labels": labels[:1]},
        "few": {"logits": logits[:8], "labels": labels[:8]},
        "some": {"logits": logits[:60], "labels": labels[:60]},
        "head": {"logits": logits[labels == 0], "labels": labels[labels == 0]},
        "shifted": {"labels": (labels + 1) % 10},
        "shuffled": {"labels": random.permutation(labels)},
        "predicted": {"labels": logits.argmax(1)},
        "unknown": {"labels": np.where(random.rand(1500) < 0.3, -1, labels), **weights},
        "probs": {"logits": probs},
        "unscaled": {"logits": probs * 1.4},
        "small": {"logits": logits / 40},
        "votes": {"logits": 5 * np.eye(10)[logits.argmax(1)]},
        "reversed": {"class_counts": counts[::-1]},
        "unseen": {"class_counts": np.r_[counts[:-1], 0]},
        "deep": {"logits": deep_logits.numpy() + 3 * np.log(deep_counts), **deep},
        "hopeless": {"logits": deep_logits.numpy() - 50 * (np.arange(200) >= 180), **deep},
    }
    for name, arrays in files.items():
        np.savez(folder / f"{name}.npz", **{"logits": logits, "labels": labels, "class_counts": counts, **arrays})
    tuned = tacp.ConformalPredictor(tacp.LAC(temperature=[1, 2]), tuning="reuse")
    tuned.calibrate(logits, labels).save(folder / "reuse.tacp")
    tacp.ConformalPredictor(tacp.LAC(), inputs="probs").calibrate(probs, labels).save(folder / "probs.tacp")
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(command):
        words = command.split()
        more = {"calibrate": ["-o", "out.tacp"], "compare": ["--trials", "3"]}.get(words[0], [])
        status = main([words[0], *more, *words[1:]])
        return status, *(" ".join(text.split()) for text in capsys.readouterr())

    return run


@pytest.fixture
def kinds(monkeypatch):
    """Those of the warnings and errors that are made."""
    found = []

    def watch(made):
        build = made.__init__

        def build_and_note(self, *args, **kwargs):
            build(self, *args, **kwargs)
            found.append(self.kind)

        monkeypatch.setattr(made, "__init__", build_and_note)

    watch(tacp.ConformalWarning)
    watch(ConformalError)
    return found


WARNINGS = [
    ("idle-budget", "calibrate plain.npz --size-budget 2", "--size-budget has no effect"),
    ("idle-aim", "calibrate plain.npz --aim size", "--aim has no effect"),
    ("over-budget", "calibrate plain.npz --penalty stacp --size-budget 0.01", "fits --size-budget 0.01,"),
    ("open-gap", "calibrate plain.npz --score lac --penalty tacp --lam 1e-6,2e-6", "--quantile tail-aware"),
    ("no-gap", "calibrate head.npz --penalty tacp", "that --eta leaves a tail"),
    ("large-sets", "calibrate deep.npz --score lac --penalty stacp", "--size-budget 2,"),
    ("end-of-search", "calibrate deep.npz --score pas --gamma fit", "such as --gamma 3,6."),
    ("costly-bands", "calibrate hopeless.npz --score lac --quantile partition-wise --bands 12", "--floor 0.7."),
    ("few-rows", "calibrate few.npz --confidence 0.9", "--alpha 0.1 with --confidence 0.9 needs"),
    ("few-rows", "calibrate few.npz --labels-key labels --groups-key labels", "fewer than the 9 rows that --alpha"),
    ("small-bands", "calibrate few.npz --quantile tail-aware", "lower --bands"),
    ("small-groups", "calibrate few.npz --quantile partition-wise", "lower --bands"),
    ("small-classes", "calibrate some.npz --quantile classwise", "--quantile partial-pooling"),
    ("no-clusters", "calibrate some.npz --quantile clustered", "at --alpha 0.1,"),
    (
        "small-clusters",
        "calibrate plain.npz --quantile clustered --cluster-fraction 0.99 --num-clusters 2",
        "Lower --cluster-fraction or --num-clusters.",
    ),
    ("rank-alone", "calibrate some.npz --quantile rc3p", "raise --relax."),
    ("absent", "calibrate some.npz --quantile label-weighted", "--absent ignore"),
    ("rare-class", "calibrate some.npz --quantile label-weighted --absent ignore --alpha 0.01", "--alpha 0.01 and"),
    ("few-effective-rows", "calibrate plain.npz --weights-key heavy", "cap the weights"),
    ("shifted", "calibrate shifted.npz", "--first-label 1"),
    ("chance", "calibrate shuffled.npz", "--labels-key"),
    ("predictions", "calibrate predicted.npz", "--labels-key"),
    ("probabilities", "calibrate probs.npz --logits", "Every row of the logits"),
    ("probabilities", "calibrate probs.npz --logits --scaling", "pass --probs"),
    ("probabilities", "predict reuse.tacp probs.npz --logits", "Every row of the logits"),
    ("scale", "calibrate small.npz", "--temperature 0.026, or let calibration fit one, as in --temperature fit."),
    ("ties", "calibrate votes.npz --score lac", "mass of ties"),
    ("counts-order", "calibrate reversed.npz --score pas", "another order"),
    ("unseen-classes", "calibrate unseen.npz --score pas", "pass --unknown-index -1,"),
]
ERRORS = [
    ("out-of-range", "calibrate plain.npz --temperature 0", "--temperature must be"),
    ("out-of-range", "calibrate plain.npz --score raps --score-lam -1 --penalty tacp", "error: --score-lam must be"),
    ("out-of-range", "calibrate plain.npz --score raps --penalty tacp --lam -1", "error: --lam must be"),
    ("out-of-range", "calibrate plain.npz --score raps --k-reg -1", "--k-reg must be"),
    ("out-of-range", "calibrate plain.npz --score pas --gamma -1", "--gamma must be"),
    ("out-of-range", "calibrate plain.npz --penalty tacp --k-r -1", "--k-r must be"),
    ("out-of-range", "calibrate plain.npz --quantile interpq --tau 2", "--tau must be"),
    ("out-of-range", "calibrate plain.npz --quantile partial-pooling --strength 0", "--strength must be"),
    ("out-of-range", "compare plain.npz --frontier --size-budget 0.5", "--size-budget must be"),
    ("needs-counts", "calibrate plain.npz --aim head-tail --score raps --score-lam fit", "--aim head-tail needs"),
    ("no-guarantee", "calibrate plain.npz --confidence 0.9 --quantile rc3p", "--confidence needs"),
    ("no-guarantee", "compare plain.npz --weights-key w --methods rc3p", "--weights-key give"),
    ("conflict", "calibrate plain.npz --weights-key w --confidence 0.9", "--weights-key cannot go with --confidence"),
    ("conflict", "calibrate plain.npz --weights-key w --max-size 3", "cannot go with --max-size:"),
    ("conflict", "compare plain.npz --methods tacp --tuning reuse --confidence 0.9", "Use --tuning holdout."),
    ("conflict", "compare plain.npz --weights-key w --target uniform", "cannot go with --target:"),
    ("conflict", "compare unknown.npz --weights-key w --unknown-index -1", "cannot go with --unknown-index in"),
    ("conflict", "compare plain.npz --scaling --target uniform", "--scaling cannot be compared"),
    ("out-of-reach", "calibrate unknown.npz --unknown-index -1", "alone, by removing the other rows."),
    ("out-of-reach", "compare plain.npz --max-size 1", "--floor, or add calibration rows, or raise --max-size."),
    ("few-rows", "calibrate some.npz --scaling", "lower --scaling-rows of"),
    ("few-rows", "compare one.npz", "at least 2 rows"),
    ("few-trials", "compare plain.npz --frontier --trials 1", "at least 2"),
    ("no-tail", "compare plain.npz --eta 0.9999", "With --eta 0.9999 all"),
    ("no-gap", "compare head.npz --frontier --aim head-tail", "no gap"),
    ("no-weight", "compare plain.npz --weights-key zero", "Check --weights-key or --target"),
    ("no-such-choice", "compare plain.npz --methods nope", "no method 'nope'"),
    ("idle-budget", "compare plain.npz --methods standard --size-budget 2", "bounds only"),
    ("idle-floor", "compare plain.npz --methods standard --floor 0.5", "applies only"),
    ("not-probabilities", "calibrate unscaled.npz --probs", "With --probs rows must"),
    ("not-probabilities", "calibrate probs.npz --probs --target-from unscaled.npz", "With --probs rows must"),
    ("not-probabilities", "predict probs.tacp unscaled.npz --probs", "leave out --probs"),
    ("unknown-is-a-class", "audit reuse.tacp plain.npz --unknown-index 3", "error: --unknown-index 3 is one"),
]


@pytest.mark.parametrize(
    ("expected_status", "kind", "command", "words"), [(0, *case) for case in WARNINGS] + [(1, *case) for case in ERRORS]
)
def test_each_kind_of_trouble_names_options_and_no_argument_in_python(
    run, kinds, expected_status, kind, command, words
):
    status, _, err = run(command)
    assert status == expected_status
    assert kind in kinds
    assert words in err
    assert PYTHON.findall(err) == []


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("compare some.npz", "that --alpha 0.1 needs"),
        ("compare some.npz --scores lac --methods clustered", "Clustered: no more than 4 classes"),
        ("compare plain.npz --scores lac --methods stacp --size-budget 0.01", "no setting fits --size-budget 0.01,"),
        ("compare probs.npz --logits --scores lac --methods standard", "If they are, pass --probs."),
    ],
)
def test_the_notes_of_a_comparison_name_options(run, command, words):
    notes = run(command)[1].partition("Note: ")[2]
    assert words in notes
    assert PYTHON.findall(notes) == []


@pytest.mark.parametrize("command", ["calibrate plain.npz --penalty tacp --tuning reuse", "audit reuse.tacp plain.npz"])
def test_a_guarantee_names_options(run, command):
    assert "(--tuning holdout is exact)" in run(command)[1]


def test_in_python_a_guarantee_is_plain_text(folder):
    guarantee = tacp.load(folder / "reuse.tacp").guarantee
    assert type(guarantee) is str
    assert '(tuning="holdout" is exact)' in guarantee


def test_a_sentence_may_be_reworded_and_prose_is_left_alone(run, monkeypatch):
    prose = 'Ask for no more than that in `alpha` {0} tuning="reuse".npz'
    floor = Action("use-floor", "whatever Python says now", 0.6)

    def warn_and_refuse(*args):
        warn(Message(f"{prose}: ", Argument("eta", 0.3)), Message("Try ", floor, "!"), kind="new")
        raise ConformalError(Message(Argument("precision", "float16"), f" fails on {prose}."), kind="new")

    monkeypatch.setattr("tacp_torch.cli.work.export.load_predictor", warn_and_refuse)
    assert run("export reuse.tacp -o out.onnx")[2] == (
        f"tacp: warning: {prose}: --eta 0.3 Try --quantile coverage-floor --floor 0.6! "
        f"tacp: error: --precision float16 fails on {prose}."
    )


def test_a_users_text_in_a_librarys_error_is_left_alone(run):
    assert "no method '`alpha`'" in run("compare plain.npz --methods `alpha`")[2]


def names_given_to(function):
    """The first arguments of the package's calls of `function`, where they are written out."""
    names = set()
    for path in Path(tacp.__file__).parent.rglob("*.py"):
        if path.parent.name == "refitting":  # which no command calls
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_call = isinstance(node, ast.Call) and getattr(node.func, "id", None) == function
            if is_call and isinstance(node.args[0], ast.Constant):
                names.add(node.args[0].value)
    return names


def test_the_commands_have_words_for_every_action_and_argument():
    assert names_given_to("Action") == set(ACTIONS)
    assert names_given_to("Argument") - set(FLAGS) == {"inputs", "logits"}


def test_the_commands_words_name_options_that_exist():
    named = set(re.findall(r"--[\w-]+", " ".join([*FLAGS.values(), *ACTIONS.values(), *REMEDIES.values()])))
    assert named - {word for line in command_lines() for word in line.split()} == set()


def test_errors_and_warnings_keep_their_parts_in_another_process():
    logits, labels = torch.tensor([[2.0, 0.0]] * 40), torch.tensor([0, 1] * 20)
    with pytest.raises(tacp.OutOfReachError) as out_of_reach:
        tacp.ConformalPredictor(tacp.LAC(), max_size=1).calibrate(logits, labels)
    with pytest.raises(ValueError, match=r"^`alpha` must be a number in \(0, 1\), but got 90\. It is") as out_of_range:
        tacp.ConformalPredictor(tacp.LAC(), alpha=90)
    with pytest.warns(tacp.ConformalWarning) as warned:
        tacp.ConformalPredictor(tacp.LAC(), size_budget=2)
    troubles = [out_of_reach.value, out_of_range.value, warned[0].message]

    echo = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer), sys.stdout.buffer)"
    done = subprocess.run([sys.executable, "-c", echo], input=pickle.dumps(troubles), capture_output=True, check=True)
    copies = pickle.loads(done.stdout)
    assert [copy.kind for copy in copies] == ["out-of-reach", "out-of-range", "idle-budget"]
    assert copies[0].coverage == troubles[0].coverage > 0
    for trouble, copy, option in zip(troubles, copies, ("--max-size", "--alpha", "--size-budget"), strict=True):
        assert type(copy) is type(trouble)
        assert type(copy.cause) is type(copy.remedy) is str
        assert str(copy) == str(trouble) == f"{copy.cause} {copy.remedy}"
        assert option in explained(copy.cause_message, copy.remedy_message)
