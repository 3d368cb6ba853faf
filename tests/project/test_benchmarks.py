"""The benchmarks run at a small size. Their times are not looked at."""

import audit_power
import device_ops
import numpy as np
import pytest
import scale
import speed
from methods import COUNTS, simulate
from timing import routes

import tacp_torch as tacp

SECTIONS = [name for name in speed.SECTIONS if name != "exported"]  # which compiles for a minute


def rows_of(text):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("| ")]


def test_speed_checks_agreement_and_reports_every_section(tmp_path, capsys):
    logits, labels, _ = simulate(1500)
    np.savez(tmp_path / "logits.npz", logits=logits.numpy(), labels=labels.numpy(), class_counts=COUNTS)
    speed.main([str(tmp_path / "logits.npz"), "--trials", "4", "--rounds", "1", "--device", "cpu", "--only", *SECTIONS])
    printed = capsys.readouterr().out
    lac = {row[1]: row[2:4] for row in rows_of(printed) if row[0] == "LAC, Standard"}
    assert lac["tacp_torch"] == lac["Careful loop"]
    assert {"Tuned PAS", "256"} <= {row[0] for row in rows_of(printed)}
    assert "Exp. 2 and 4" in printed


def test_contestants_that_disagree_are_not_timed():
    with pytest.raises(ValueError, match="different work"):
        speed.check_agreement("Peer", (0.85, 10), (0.9, 10), 8000)


def test_scale_reports_every_shape(capsys):
    scale.main(["--shrink", "100", "--device", "cpu"])
    assert set(scale.SHAPES) < {row[0] for row in rows_of(capsys.readouterr().out)}


def test_audit_power_reports_every_method_and_shift(capsys):
    audit_power.main(["--repeats", "1"])
    found = {row[0]: row[1:] for row in rows_of(capsys.readouterr().out)}
    assert {*audit_power.METHODS, *audit_power.SHIFTS} < set(found)
    assert found["The two rarest bands' logits fall by 3"][1:] == ["100.0%"] * 3


def test_device_ops_counts_every_method(capsys):
    device_ops.main(["--rows", "300", "--classes", "20", "--trials", "6"])
    assert {"LAC", "Tuned PAS", "One read of the logits"} < {row[0] for row in rows_of(capsys.readouterr().out)}


@pytest.mark.filterwarnings("ignore")
def test_the_exported_routes_must_agree_with_eager():
    logits, labels, _ = simulate(300)
    predictor = tacp.ConformalPredictor(tacp.APS()).calibrate(logits, labels)
    callers = {name: routes.ROUTES[name](predictor, logits) for name in (routes.EAGER, "onnxruntime")}
    routes.check_routes(callers, logits)
    with pytest.raises(ValueError, match="different work"):
        routes.check_routes(callers | {"Other": predictor.with_alpha(0.3)}, logits)
