"""A small model's outputs for the tests of input files, and LAC's threshold worked out from its definition."""

import math
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import tacp_torch as tacp
from tacp_torch.cli import main

NAMES = ["cat", "dog", "fox", "owl"]
_random = np.random.default_rng(0)
Y = _random.choice(4, 120, p=[0.5, 0.3, 0.15, 0.05])
Z = 2 * (_random.normal(size=(120, 4)) + 2 * np.eye(4)[Y]) - 1
P = np.exp(Z) / np.exp(Z).sum(1, keepdims=True)
WORDS = np.array(NAMES)[Y]
FILES = [f"{i:03}.jpg" for i in range(120)]
ORDER = _random.permutation(120)


def frame(values=Z, pattern="{}", **more):
    return pd.DataFrame(values, columns=[pattern.format(name) for name in NAMES]).assign(**more)


def save(table, name="a.csv", **options):
    table.to_csv(name, index=False, **options)
    return name


def lac_threshold(probs=P, labels=Y, alpha=0.3):
    scores = sorted(1 - row[label] for row, label in zip(probs.tolist(), labels.tolist(), strict=True))
    return scores[math.ceil((len(scores) + 1) * (1 - alpha)) - 1]


class Shell:
    """Runs `tacp` in a scratch folder."""

    def __init__(self, tmp_path, monkeypatch, capsys):
        monkeypatch.chdir(tmp_path)
        self.capsys = capsys

    def run(self, command, status=0):
        found = main([*shlex.split(command), "--device", "cpu"])
        captured = self.capsys.readouterr()
        assert found == status, captured.err
        return captured

    def calibrates(self, arguments, probs=P, labels=Y, *, warning=None):
        """The file gives the threshold of `probs` and `labels`, in silence or with just this warning."""
        err = self.run(f"calibrate {arguments} -o p --score lac --alpha 0.3").err
        expected = [lac_threshold(probs, labels)] * probs.shape[1]
        assert tacp.load("p").thresholds.tolist() == pytest.approx(expected, abs=1e-6)
        warnings = [line for line in err.splitlines() if line.startswith("tacp: warning")]
        assert [warning in line for line in warnings] == [True] if warning else not warnings
        return err

    def refuses(self, arguments):
        return self.run(f"calibrate {arguments} -o p --score lac --alpha 0.3", 1).err.splitlines()[-1]


def advised(message, flag):
    """Each `flag`, with its value, that an error advises."""
    return re.findall(rf"{flag} (?:'[^']*'|\S*[^\s.,])", message)
