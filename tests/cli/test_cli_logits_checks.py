"""`tacp logits` remaps and scales, and speaks of logits that do not fit. The model looks up real logits."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tacp_torch import data
from tacp_torch.cli import main
from tacp_torch.data.class_order import by_frequency

EXAMPLE = data.example_outputs()
SHUFFLE = torch.randperm(100, generator=torch.Generator().manual_seed(0))  # so that class 0 is not the commonest
LOGITS, LABELS = EXAMPLE.logits[::9, SHUFFLE].float(), SHUFFLE.argsort()[EXAMPLE.labels[::9]]
COUNTS = (EXAMPLE.class_counts[SHUFFLE] // 40 + 1) * 40  # many are equal
NAMES = [f"class {chr(97 + c // 10)}{chr(97 + c % 10)}" for c in range(100)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command on a model that gives `outputs`, and return the saved logits and the warnings."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(data.ImageFiles, "__getitem__", lambda self, row: (row, int(self.labels[row])))
    Path("list.txt").write_text("".join(f"{row}.png {label}\n" for row, label in enumerate(LABELS.tolist())))
    for row in range(len(LABELS)):
        Path(f"{row}.png").touch()
    np.save("counts.npy", COUNTS.numpy())
    Path("names.txt").write_text("\n".join(NAMES))

    def run(outputs, options="", status=0):
        monkeypatch.setattr(sys.modules[__name__], "model", torch.nn.Embedding.from_pretrained(outputs), raising=False)
        command = "logits imagenet-lt . --list list.txt --counts counts.npy --class-names names.txt -o out.npz"
        assert (
            main([*command.split(), "--model", f"{__name__}:model", "--no-autocast", *shlex.split(options)]) == status
        )
        said = [line for line in capsys.readouterr().err.splitlines() if line.startswith("tacp:")]
        return None if status else torch.tensor(np.load("out.npz")["logits"]), said

    return run


def test_good_logits_get_no_warning(run):
    logits, said = run(LOGITS)
    assert torch.equal(logits, LOGITS)
    assert said == []


def test_classes_numbered_by_frequency_are_noticed_and_put_back(run):
    outputs = LOGITS[:, by_frequency(COUNTS)]
    (warning,) = run(outputs)[1]
    assert "pass --class-order by-frequency" in warning
    logits, said = run(outputs, "--class-order by-frequency")
    assert torch.equal(logits, LOGITS)
    assert said == []


def test_another_order_of_equal_counts_is_noticed(run):
    (warning,) = run(LOGITS[:, (-COUNTS).argsort(stable=True)], "--class-order by-frequency")[1]
    assert "--class-order FILE" in warning


@pytest.mark.parametrize(
    ("file", "save"),
    [
        ("order.txt", np.savetxt),
        ("order.txt", lambda file, order: Path(file).write_text(str(order))),
        ("order.npy", np.save),
        ("order.json", lambda file, order: Path(file).write_text(str(order.tolist()))),
        ("order.csv", lambda file, order: Path(file).write_text("\r\n".join(map(str, order)), "utf-8-sig")),
        ("order.txt", lambda file, order: Path(file).write_text("\n".join(NAMES[c] for c in order))),
    ],
)
def test_a_class_order_from_a_file(run, file, save):
    save(file, SHUFFLE.numpy())
    logits, said = run(LOGITS[:, SHUFFLE], f"--class-order {file}")
    assert torch.equal(logits, LOGITS)
    assert said == []


@pytest.mark.parametrize(
    ("order", "words"), [(range(1, 101), "no output to class 0"), ([0] * 100, "class 1"), (range(99), "99")]
)
def test_an_order_must_list_every_class_once(run, order, words):
    Path("order.txt").write_text("\n".join(map(str, order)))
    (error,) = run(LOGITS, "--class-order order.txt", status=1)[1]
    assert words in error


def test_a_tiny_scale_is_noticed_and_mended(run):
    (warning,) = run(LOGITS / 30)[1]
    assert "times too small" in warning
    assert "Pass --scale" in warning
    logits, said = run(LOGITS / 30, "--scale 30")
    torch.testing.assert_close(logits, LOGITS)
    assert said == []


@pytest.mark.parametrize(
    ("outputs", "words"),
    [(LOGITS[:, SHUFFLE], "than chance"), (LOGITS.roll(1, 1), "off by one"), (LOGITS.softmax(1), "softmax")],
)
def test_logits_that_do_not_fit_are_saved_with_one_warning(run, outputs, words):
    logits, (warning,) = run(outputs)
    assert torch.equal(logits, outputs)
    assert words in warning
