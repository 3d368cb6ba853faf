"""`tacp check` passes on sound code, and each of its checks fails when its own path is broken. Cases are cut down."""

import re

import pytest
import torch

import tacp_torch as tacp
from tacp_torch import cli
from tacp_torch.cli.work import check
from tacp_torch.cli.work.checks import fitting, methods, routes
from tacp_torch.engine.rules import cutoff
from tacp_torch.scores.scorer import SLACK
from tacp_torch.trials import pool

SETS = {"Sets, 30 classes", "Sets, 1,000 classes", "Sets, 2,500 classes", "Sets, ties"}
TRIALS = {name.replace("Sets", "Trials") for name in SETS}
BATCHES = {"Batches of 1", "Batches of 7", "Batches of 64"}
AUTOCAST, DETERMINISTIC = "Autocast, on float16 logits", "Deterministic mode"
CUDA = {"A forward pass that may not wait", "One CUDA graph"}
TIMED = {"LAC", "APS", "for_long_tail"}
CORE = SETS | TRIALS | BATCHES | {AUTOCAST, DETERMINISTIC}


@pytest.fixture
def run(monkeypatch, capsys):
    def few_methods(counts):
        return {"LAC": tacp.ConformalPredictor(tacp.LAC()), "APS": tacp.ConformalPredictor(tacp.APS())}

    def core_checks(device, every=check.checks):
        return {name: each for name, each in every(device).items() if name in CORE}

    def run(device="cpu", everything=False):
        """The exit status, the checks' names by verdict, and the report."""
        if everything:
            monkeypatch.setattr(check, "SIZES", check.SIZES | {"1,000 classes": (40, 300), "2,500 classes": (40, 20)})
        else:
            monkeypatch.setattr(check, "SIZES", dict.fromkeys(check.SIZES, (80, 20)))
            monkeypatch.setattr(check, "checks", core_checks)
            monkeypatch.setattr(methods, "methods", few_methods)
            monkeypatch.setattr(fitting, "scaling", lambda case: None)  # which needs more rows
            monkeypatch.setattr(routes, "summaries", lambda case: None)
        status = cli.main(["check", "--device", str(device)])
        report, names = capsys.readouterr().out, {}
        for line in report.split("\n\n")[1].splitlines():
            verdict, rest = line.split(maxsplit=1)
            names.setdefault(verdict, set()).add(rest.partition(":")[0])
        return status, names, report

    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    monkeypatch.setattr(check, "TIMED_SIZE", (100, 20))
    return run


def test_sound_code_passes_and_what_the_device_lacks_is_skipped(run, device):
    status, names, report = run(device, everything=True)
    skipped = {"Without NumPy's shortcuts"} if device.type == "cuda" else CUDA
    assert status == 0, report
    assert names["pass"] == check.checks(device).keys() - TIMED - skipped
    assert names["pass"] > CORE
    assert names.get("skipped", set()) == skipped
    assert names["timed"] == TIMED
    assert f"torch {torch.__version__}" in report
    assert not torch.are_deterministic_algorithms_enabled()


def test_losing_only_the_labels_that_tie_with_a_threshold_fails(run, monkeypatch):
    monkeypatch.setitem(SLACK, torch.float32, -1e-6)
    status, names, report = run()
    assert status == 3
    assert names["FAIL"] >= SETS | BATCHES
    assert re.search(r"Sets, ties: LAC loses \d+ labels and adds 0;", report)


def test_a_fault_in_one_fast_path_names_its_method(run, monkeypatch):
    sound = cutoff.at_most

    def at_most(values, cutoffs):
        return sound(values, cutoffs - 0.1 * (values.dtype == torch.float32))

    monkeypatch.setattr(cutoff, "at_most", at_most)
    status, names, report = run()
    assert (status, names["FAIL"] >= SETS) == (3, True)
    assert "Sets, 30 classes: APS loses 0 labels and adds" in report
    assert "LAC loses" not in report


def test_trials_that_miscount_one_row_fail(run, monkeypatch):
    sound = pool.tally

    def tally(*args):
        counts = sound(*args)
        counts.by_class[0, 0] += torch.tensor([1, -1])
        return counts

    monkeypatch.setattr(pool, "tally", tally)
    status, names, report = run()
    assert (status, names["FAIL"]) == (3, TRIALS | {AUTOCAST, DETERMINISTIC})
    assert "APS differs in 1 of 6 trials" in report


@pytest.mark.parametrize(
    ("name", "is_affected"),
    [
        ("Batches of 1", lambda logits: len(logits) == 1),
        (AUTOCAST, lambda logits: torch.is_autocast_enabled("cpu")),
        (DETERMINISTIC, lambda logits: torch.are_deterministic_algorithms_enabled()),
    ],
)
def test_a_fault_in_one_mode_fails_that_check_alone(run, monkeypatch, name, is_affected):
    sound = tacp.ConformalPredictor.forward

    def forward(self, logits, u=None, **others):
        return sound(self, logits * 1.1 if is_affected(logits) else logits, u, **others)

    monkeypatch.setattr(tacp.ConformalPredictor, "forward", forward)
    status, names, _ = run()
    assert (status, names["FAIL"]) == (3, {name})


def test_an_error_on_the_device_is_reported_and_the_rest_goes_on(run, monkeypatch):
    def tally(*args):
        raise RuntimeError("no kernel image\nfor this device")

    monkeypatch.setattr(pool, "tally", tally)
    status, names, report = run()
    assert (status, names["pass"]) == (3, SETS | BATCHES)
    assert "Trials, ties: RuntimeError at pool.py:" in report
    assert not torch.are_deterministic_algorithms_enabled()
