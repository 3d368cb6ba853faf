"""`tacp audit`, `tacp inspect`, and the bands of `tacp predict`."""

import argparse
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from methods import COUNTS, build, simulate

import tacp_torch as tacp
from tacp_torch.cli import main
from tacp_torch.saving import to_bytes

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = ["cat", "dog", "fox", "$\\owl{$", "\x1b[2Jelk", "{}", "emu", "yak"]
BANDS = tacp.frequency_bands(COUNTS, 3)
CAL, (LOGITS, LABELS, _) = simulate(1500), simulate(1000, seed=1)
FALLEN = LOGITS - 3 * (BANDS == 2)


@pytest.fixture(autouse=True)
def predictor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("good.npz", logits=LOGITS, labels=LABELS)
    np.savez("fallen.npz", logits=FALLEN, labels=LABELS)
    predictor = tacp.ConformalPredictor(tacp.PAS(COUNTS), quantile=tacp.PartitionWise(BANDS), class_names=NAMES)
    predictor.calibrate(*CAL[:2]).save("p.tacp")
    return predictor


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        found = main(command.split())
        captured = capsys.readouterr()
        assert found == status, captured.err
        assert "\x1b" not in captured.out + captured.err
        return captured

    return run


def test_a_finding_has_its_own_status_and_still_writes_the_files(run, predictor):
    assert "PASSED" in run("audit p.tacp good.npz").out
    printed = run("audit p.tacp fallen.npz --json a.json --plot a.png", 3).out
    expected = tacp.audit(predictor, FALLEN, LABELS)
    assert "Band 2" in expected.broken
    assert printed == f"{expected}\n"
    assert json.loads(Path("a.json").read_text()) == expected.to_dict()
    assert json.loads(run("audit p.tacp fallen.npz --json", 3).out) == expected.to_dict()
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_a_bad_input_is_no_finding(run):
    np.savez("narrow.npz", logits=LOGITS[:, :5])
    np.savez("sites.npz", logits=LOGITS, labels=LABELS, site=LABELS % 2)
    assert "calibrated for 8" in run("audit p.tacp narrow.npz", 1).err
    assert "would overwrite an input" in run("audit p.tacp good.npz --json good.npz", 1).err
    assert "End it in .png" in run("audit p.tacp good.npz --plot a.gif", 1).err
    assert "Leave out --groups-key" in run("audit p.tacp sites.npz --groups-key site", 1).err


def test_groups_are_called_by_their_names(run):
    sites = np.array(["Oslo", "Lima"] * 750)
    np.savez("cal.npz", logits=CAL[0], labels=CAL[1], site=sites)
    np.savez(
        "new.npz",
        logits=torch.where(torch.arange(1000)[:, None] % 2 == 1, -LOGITS, LOGITS),
        labels=LABELS,
        site=sites[:1000],
    )
    run("calibrate cal.npz -o sites.tacp --groups-key site")
    assert "--groups-key" in run("audit sites.tacp new.npz", 1).err
    report = json.loads(run("audit sites.tacp new.npz --groups-key site --json", 3).out)
    assert report["broken"] == ["All rows", "All rows, group Lima"]


@pytest.mark.filterwarnings("always")
def test_an_old_file_is_audited_as_far_as_it_can_be(run):
    shutil.copy(FIXTURES / "format1" / "lac.tacp", "old.tacp")
    np.save("bare.npy", LOGITS)
    printed = run("audit old.tacp bare.npy --plot a.svg")
    assert "no summary of its calibration rows" in printed.out
    assert "PASSED" not in printed.out
    assert "could test nothing" in printed.err


def test_predict_reports_each_band_and_head_and_tail(run, predictor):
    printed = run("predict p.tacp fallen.npz --format json")
    found, covered = json.loads(printed.out), predictor(FALLEN)[range(1000), LABELS].double()
    bands = {f"Band {band}": covered[BANDS[LABELS] == band].mean().item() for band in range(3)}
    assert found["band_coverage"] == pytest.approx(bands)
    assert (found["cov_head"], found["cov_tail"]) == pytest.approx(
        (covered[LABELS < 2].mean().item(), covered[LABELS >= 2].mean().item())
    )
    assert f"Coverage by band, lowest first: Band 2 {bands['Band 2']:.1%}," in printed.err


def test_inspect_shows_the_method_promise_rows_bands_and_names(run, predictor):
    printed = run("inspect p.tacp").out
    for fact in ("PAS(class_counts=", "PartitionWise(groups=", predictor.guarantee, "1,500 set the", "'cat', 'dog'"):
        assert fact in printed
    assert printed.endswith(f"\n\n{predictor.band_summary()}\n")
    for band, line in enumerate(printed.splitlines()[-3:]):
        members = band == BANDS
        counts = f"Band {band} {members.sum()} {members[CAL[1]].sum()} 90%"
        assert line.split() == [*counts.split(), f"{predictor.thresholds[members][0]:g}"]


def test_the_commands_take_the_label_of_unknown_classes_from_the_predictor(run):
    labels = LABELS.where(torch.arange(1000) >= 30, -1)
    np.savez("unknown.npz", logits=LOGITS, labels=labels)
    options = {"scaling": tacp.ClassScaling(COUNTS), "unknown_index": -1, "max_size": 7}
    predictor = tacp.for_long_tail(COUNTS, floor=0.7, bands=3, alpha=0.2, **options).calibrate(LOGITS, labels)
    predictor.save("deep.tacp")
    covered = [0] * 30 + predictor(LOGITS)[range(30, 1000), LABELS[30:]].int().tolist()

    rows = run("predict deep.tacp unknown.npz --format csv").out.splitlines()[1:]
    assert [int(row[-1]) for row in rows] == covered
    assert json.loads(run("predict deep.tacp unknown.npz --format json").out)["coverage"] == sum(covered) / 1000
    assert json.loads(run("audit deep.tacp unknown.npz --json").out) == tacp.audit(predictor, LOGITS, labels).to_dict()
    printed = run("inspect deep.tacp").out
    for fact in ("ClassScaling(", "max_size=7", "out of 1,000; 30 of the 1,000 are of unknown classes", " 70% "):
        assert fact in printed


@pytest.mark.filterwarnings("always")
def test_an_audit_leaves_padding_out(run, predictor):
    np.savez("padded.npz", logits=FALLEN, labels=LABELS.where(torch.arange(1000) >= 200, -100))
    printed = run("audit p.tacp padded.npz --json", 3)
    assert json.loads(printed.out) == tacp.audit(predictor, FALLEN[200:], LABELS[200:]).to_dict()
    assert "Left out 200 of 1,000 rows" in printed.err
    assert "Coverage leaves out 200 rows" in run("predict p.tacp padded.npz").err


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_inspect_shows_every_predictor_of_a_checkpoint_and_unpickles_nothing(run, predictor):
    stored = {"small": predictor, "fresh": build("APS")}
    packed = {k: torch.frombuffer(bytearray(to_bytes(v, name=k)), dtype=torch.uint8) for k, v in stored.items()}
    torch.save({"callbacks": packed, "hyper_parameters": argparse.Namespace(trap=Trap())}, "run.ckpt")
    Path("other.pickle").write_bytes(pickle.dumps(Trap()))
    assert [line.split()[1] for line in run("inspect run.ckpt").out.splitlines() if line[:5] == "Name:"] == list(stored)
    assert "before it was calibrated" in run("inspect run.ckpt --name fresh").out
    assert "['small', 'fresh']" in run("inspect run.ckpt --name big", 1).err
    assert "neither a tacp_torch predictor" in run("inspect other.pickle", 1).err
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format*/*.tacp")), ids=lambda path: path.stem)
def test_inspect_reads_the_files_of_earlier_releases(path, capsys):
    assert main(["inspect", str(path)]) == 0
    assert tacp.load(path).guarantee in capsys.readouterr().out
