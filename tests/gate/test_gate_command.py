"""`tacp gate`: the trade-off, and the gate that it writes."""

from pathlib import Path

import numpy as np
import pytest
import torch
from commands import runner
from gate_reference import measured
from methods import gaussian

import tacp_torch as tacp
from tacp_torch.gate.auto_accept import terms_of
from tacp_torch.gate.odds import odds_of
from tacp_torch.gate.tradeoff import trade_off

LOGITS, LABELS, COUNTS = gaussian(8, 10, 2.2, rows=1200)
BANDS = tacp.frequency_bands(COUNTS, 3)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("val.npz", logits=LOGITS, labels=LABELS, class_counts=np.round(COUNTS), class_names=list("abcdefgh"))
    np.savez("bare.npz", probs=LOGITS.softmax(-1), labels=LABELS.masked_fill(torch.arange(1200) < 20, -1))

    return runner(capsys)


@pytest.mark.parametrize(("error", "lost"), [(0.1, None), (None, 0.05), (0.15, 0.1)])
def test_the_trade_off_is_that_of_gates_calibrated_on_each_half(error, lost):
    order = LOGITS.log_softmax(-1).amax(-1).argsort()  # that of `odds_of`, to which the splits refer
    logits, labels, splits = LOGITS[order], LABELS[order], tacp.random_splits(1200, trials=4)
    gate = tacp.AutoAccept(error=error, lost=lost, groups=BANDS, validate_args=False)
    (offer,) = trade_off(terms_of(gate, 8, 0), odds_of(logits, labels, torch.arange(1200), False), [error], splits)
    accepted = torch.cat([gate.calibrate(logits[own], labels[own])(logits[~own]) for own in splits])
    answers, truth = (torch.cat([each[~own] for own in splits]) for each in (logits.argmax(-1), labels))
    share, wrong, *losses = measured(accepted, answers, truth, BANDS).tolist()
    assert share > 0.2
    assert (offer.accepted, offer.wrong, offer.worst_loss) == pytest.approx((share, wrong, max(losses)))
    assert offer.worst_group == np.argmax(losses)


def test_the_table_and_the_plot_need_no_promise_and_no_counts(run):
    printed = run("gate bare.npz --unknown-index -1 --plot t.png")
    lines = {line.split()[0]: line.split() for line in printed.out.splitlines() if line.startswith("    0.")}
    assert 30 < float(lines["0.1"][1].rstrip("%")) < float(lines["0.2"][1].rstrip("%"))
    assert "no training counts" in printed.err
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")


def test_it_writes_the_gate_that_python_calibrates(run):
    printed = run("gate val.npz --error 0.12 --lost 0.1 --bands 3 --confidence 0.8 --seed 2 -o g.tacp")
    expected = tacp.AutoAccept(error=0.12, lost=0.1, groups=BANDS, confidence=0.8, seed=2).calibrate(LOGITS, LABELS)
    found = tacp.load("g.tacp")
    assert (found.threshold, found.class_names) == (expected.threshold, tuple("abcdefgh"))
    assert expected.guarantee in printed.out
    assert f"accepts {expected(LOGITS).double().mean():.1%}" in printed.out
    assert "warning" not in printed.err
    run("gate bare.npz --unknown-index -1 --lost 0.1 --bands 1 -o g.tacp")
    assert repr(tacp.load("g.tacp")) == "AutoAccept(lost=0.1, inputs='probs', unknown_index=-1, calibrated)"


def test_mistakes_are_worded_as_options(run):
    assert "--error, --lost or both" in run("gate val.npz -o g.tacp", 1).err
    assert "a share between 0 and 1" in run("gate val.npz --error 10", 2).err
    assert "--counts" in run("gate bare.npz --unknown-index -1 --lost 0.1 -o g.tacp", 1).err
    assert "would overwrite an input" in run("gate val.npz --error 0.1 -o val.npz", 1).err
    assert not Path("g.tacp").exists()
    assert (
        "cannot support --error 0.001 with --confidence 0.9. --error 0.0"
        in run("gate val.npz --error 0.001 -o g.tacp").err
    )
