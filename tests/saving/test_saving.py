"""Predictor files and checkpoints."""

import argparse
import enum
import hashlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch
from serving_cases import COUNTS, calibrate, calibrated, draws, inputs_for, simulate, uncalibrated

import tacp_torch as tacp
from tacp_torch.saving import from_bytes, load_with_class_names, save, to_bytes
from tacp_torch.saving.recipes import BUILT_IN

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"
LOGITS, U = simulate(100, seed=1)[0], draws(100)


class Scaled(tacp.Score):
    def __init__(self, scales, *, options=None):
        super().__init__(randomized=False)
        self.scales = torch.as_tensor(scales) * (options or {}).get("factor", 1)
        self.noise = torch.rand(())

    def compute(self, rows):
        return -rows.probs * self.scales


class Odd(tacp.Penalty):
    def compute(self, ranks, labels, u, k_r):
        return (labels % 2) * (ranks - k_r).clamp(min=0)


class Trap:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def sets_of(predictor):
    return predictor(inputs_for(predictor, LOGITS), U)


def as_uint8(predictor, name=None):
    return torch.frombuffer(bytearray(to_bytes(predictor, name=name)), dtype=torch.uint8)


def rewritten(content, change):
    """The file with `change` applied to its metadata, sealed as the manual describes."""
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    about = {**json.loads(header["__metadata__"]["tacp_torch"]), "sha256": "0" * 64}
    change(about)
    blank = safetensors.torch.save(safetensors.torch.load(content), {"tacp_torch": json.dumps(about)})
    return blank.replace(b"0" * 64, hashlib.sha256(blank).hexdigest().encode(), 1)


@pytest.fixture(scope="module")
def cases():
    logits, labels = simulate(300)
    fresh = uncalibrated()
    return {
        **calibrated(),
        "float64": calibrate(fresh["aps-tacp"], logits.double(), labels),
        "trials": calibrate(fresh["pas-probs"], logits, labels, mask=tacp.random_splits(300, trials=3)),
    }


def test_a_new_process_gets_the_same_predictors_without_lightning(cases, tmp_path):
    for name, predictor in cases.items():
        predictor.save(tmp_path / f"{name}.tacp")
    torch.save((LOGITS, U), tmp_path / "rows.pt")
    script = """
import pathlib, sys
sys.modules.update(lightning=None, pytorch_lightning=None, torchmetrics=None)
import torch, tacp_torch
folder, out = pathlib.Path(sys.argv[1]), {}
logits, u = torch.load(folder / "rows.pt")
for path in folder.glob("*.tacp"):
    p = tacp_torch.load(path)
    out[path.stem] = p(logits.softmax(-1) if p.inputs == "probs" else logits, u), p.thresholds, p.tuned, repr(p)
torch.save(out, folder / "out.pt")
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=Path(__file__).parents[2])
    out = torch.load(tmp_path / "out.pt")
    for name, predictor in cases.items():
        torch.testing.assert_close(
            out[name][:3], (sets_of(predictor), predictor.thresholds, predictor.tuned), rtol=0, atol=0
        )
        assert out[name][3] == repr(predictor)
    assert out["lac-tacp-classwise"][1].isinf().any()
    assert out["float64"][1].dtype == torch.float64
    assert out["trials"][0].shape == (3, *LOGITS.shape)


def test_a_loaded_predictor_does_all_that_the_saved_one_did(cases, tmp_path, device):
    original = cases["aps-tacp"].with_alpha(0.2)
    original.allow_empty = False
    original.save(tmp_path / "p")
    with torch.inference_mode():
        loaded = tacp.load(tmp_path / "p", device=device)
    assert {buffer.device.type for buffer in loaded.buffers()} == {device.type}
    assert (loaded.alpha, loaded.allow_empty) == (0.2, False)
    assert to_bytes(loaded) == (tmp_path / "p").read_bytes()
    assert torch.equal(loaded.p_values(LOGITS, U), original.p_values(LOGITS, U))
    assert torch.equal(loaded.with_alpha(0.1).thresholds, cases["aps-tacp"].thresholds)
    other = simulate(200, seed=5)
    assert torch.equal(calibrate(loaded, *other).thresholds, calibrate(original, *other).thresholds)


def test_an_uncalibrated_predictor_comes_back_uncalibrated():
    assert not from_bytes(to_bytes(uncalibrated()["aps-tacp"])).is_calibrated


def test_class_names_are_kept(cases, tmp_path):
    save(cases["lac"], tmp_path / "p", class_names="abcdefgé")
    assert load_with_class_names(tmp_path / "p")[1] == list("abcdefgé")
    with pytest.raises(ValueError, match="2 `class_names` for 8"):
        save(cases["lac"], tmp_path / "p", class_names=["a", "b"])


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("file", sorted(path.name for path in FIXTURES.iterdir() if path.suffix in (".tacp", ".ckpt")))
def test_format_1_still_opens(file):
    expected, predictor = np.load(FIXTURES / "expected.npz"), tacp.load(FIXTURES / file)
    logits, u = torch.from_numpy(expected["logits"]), torch.from_numpy(expected["u"])
    assert np.array_equal(predictor(inputs_for(predictor, logits), u), expected[f"{file}/sets"])
    assert np.array_equal(predictor.with_alpha(0.3)(inputs_for(predictor, logits), u), expected[f"{file}/sets_at_0.3"])
    assert np.array_equal(predictor.thresholds, expected[f"{file}/thresholds"])


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("path", sorted(FIXTURES.with_name("format2").glob("*.tacp")), ids=lambda path: path.stem)
def test_format_2_still_opens(path):
    expected = {name: torch.from_numpy(array) for name, array in np.load(path.with_name("expected.npz")).items()}
    predictor = tacp.load(path)
    needs = {"weights": predictor.needs_weights, "groups": predictor.group_ids is not None}
    given = {name: expected[name] for name in needs if needs[name]}
    assert torch.equal(predictor(expected["logits"], expected["u"], **given), expected[f"{path.name}/sets"])
    other = predictor.with_alpha(0.3)(expected["logits"], expected["u"], **given)
    assert torch.equal(other, expected[f"{path.name}/sets_at_0.3"])
    assert b'\\"format\\": 2' in path.read_bytes()


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
@pytest.mark.parametrize("path", sorted(FIXTURES.with_name("format3").glob("*.tacp")), ids=lambda path: path.stem)
def test_format_3_still_opens(path):
    expected = {name: torch.from_numpy(array) for name, array in np.load(path.with_name("expected.npz")).items()}
    predictor = tacp.load(path)
    assert torch.equal(predictor(expected["logits"], expected["u"]), expected[f"{path.name}/sets"])
    other = predictor.with_alpha(0.3)(expected["logits"], expected["u"])
    assert torch.equal(other, expected[f"{path.name}/sets_at_0.3"])
    assert b'\\"format\\": 3' in path.read_bytes()


def test_format_4_still_opens_with_the_ages_of_its_rows():
    path = FIXTURES.with_name("format4") / "resumed.tacp"
    expected = {name: torch.from_numpy(array) for name, array in np.load(path.with_name("expected.npz")).items()}
    predictor, logits = tacp.load(path), expected["logits"]
    assert torch.equal(predictor(logits), expected["resumed.tacp/sets"])
    assert torch.equal(predictor.with_alpha(0.3)(logits), expected["resumed.tacp/sets_at_0.3"])
    assert b'\\"format\\": 4' in path.read_bytes()

    calibrator = tacp.Calibrator(predictor, resume=True, window=160)
    calibrator.update(logits[160:], expected["labels"][160:])
    assert torch.equal(calibrator.finish()(logits), expected["resumed.tacp/sets_of_youngest"])


def test_every_built_in_class_has_a_fixture():
    paths = [*FIXTURES.parent.glob("format*/*.tacp"), *FIXTURES.parent.glob("gates*/*.tacp")]
    used = {type(part).__name__ for path in paths for part in tacp.load(path).modules()}
    assert set(BUILT_IN) - used == {"Score", "Quantile"}


def test_any_safetensors_reader_opens_the_file(cases, tmp_path):
    cases["lac"].save(tmp_path / "p")
    with safetensors.safe_open(tmp_path / "p", "np") as file:
        assert json.loads(file.metadata()["tacp_torch"])["predictor"]["arguments"]["score"]["class"] == "LAC"
        assert np.array_equal(file.get_tensor("calibration.limits") + 1, cases["lac"].thresholds)


def test_every_cut_and_a_flipped_bit_in_every_byte_are_refused():
    content = to_bytes(calibrate(uncalibrated()["lac"], *simulate(10)))
    for place in range(len(content)):
        flipped = bytearray(content)
        flipped[place] ^= 1 << place % 8
        for damaged in (content[:place], bytes(flipped)):
            with pytest.raises(ValueError, match=r"damaged|Upgrade"):
                from_bytes(damaged)


def test_newer_files_ask_for_an_upgrade(cases, tmp_path):
    content = to_bytes(cases["lac"])
    assert from_bytes(rewritten(content, lambda about: about.update(remark="ignored"))).is_calibrated
    for message, change in {
        "format 5.*Upgrade": lambda about: about.update(format=5),
        "Novel.*Upgrade": lambda about: about["predictor"]["arguments"]["score"].update({"class": "Novel"}),
        "novel.*upgrade": lambda about: about["predictor"]["arguments"].update(novel=1),
    }.items():
        (tmp_path / "p").write_bytes(rewritten(content, change))
        with pytest.raises(ValueError, match=message):
            tacp.load(tmp_path / "p")


def test_foreign_files_are_refused_and_never_unpickled(cases, tmp_path):
    trap = Trap(tmp_path / "sprung")
    (tmp_path / "empty").touch()
    (tmp_path / "pickle").write_bytes(pickle.dumps(trap))
    np.savez(tmp_path / "logits.npz", logits=LOGITS.numpy())
    safetensors.torch.save_file({"weight": U}, tmp_path / "weights")
    for name in ("empty", "pickle", "logits.npz", "weights"):
        with pytest.raises(ValueError, match=f"{name}: it is neither"):
            tacp.load(tmp_path / name)
    torch.save({"state_dict": cases["lac"].state_dict(), "trap": trap}, tmp_path / "plain.ckpt")
    with pytest.raises(ValueError, match="holds no saved predictor"):
        tacp.load(tmp_path / "plain.ckpt")
    for path, message in ((tmp_path, "folder"), (tmp_path / "absent", "no such file")):
        with pytest.raises(FileNotFoundError, match=message):
            tacp.load(path)
    assert not trap.path.exists()


def test_a_checkpoint_that_weights_only_refuses_still_opens(cases, tmp_path):
    path, trap = tmp_path / "best.ckpt", Trap(tmp_path / "sprung")
    torch.save({"hparams": argparse.Namespace(trap=trap), "weight": U, "ours": as_uint8(cases["aps-tacp"], "a")}, path)
    with pytest.raises(pickle.UnpicklingError):
        torch.load(path, weights_only=True)
    assert torch.equal(sets_of(tacp.load(path)), sets_of(cases["aps-tacp"]))
    assert not trap.path.exists()

    content = path.read_bytes()
    flipped = bytearray(content)
    flipped[content.index(b'"tacp_torch"') + 3000] ^= 1
    for damaged in (content[: len(content) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut short or damaged"):
            tacp.load(path)


def test_several_predictors_in_a_checkpoint_go_by_name(cases, tmp_path):
    path, lac, aps = tmp_path / "c.ckpt", cases["lac"], cases["aps-tacp"]
    torch.save([as_uint8(lac, "a"), as_uint8(lac, "a"), as_uint8(aps, "b")], path)
    assert [type(tacp.load(path, name=name).score) for name in "ab"] == [tacp.LAC, tacp.APS]
    for name in (None, "c"):
        with pytest.raises(ValueError, match=r"\['a', 'b'\].*name="):
            tacp.load(path, name=name)
    torch.save([as_uint8(lac), as_uint8(aps)], path)
    with pytest.raises(ValueError, match="2 different predictors"):
        tacp.load(path)


def test_own_classes_are_built_only_if_passed(tmp_path):
    score = Scaled(np.array(COUNTS) + 1.0, options={"factor": torch.tensor(2)})
    predictor = calibrate(tacp.ConformalPredictor(score, Odd(lam=(0.1, 1), k_r=range(1, 3))), *simulate(300))
    predictor.save(tmp_path / "p")
    state = torch.get_rng_state()
    assert torch.equal(sets_of(tacp.load(tmp_path / "p", classes=[Scaled, Odd])), sets_of(predictor))
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(ValueError, match=r"classes=\[Odd\]"):
        tacp.load(tmp_path / "p", classes=Scaled)
    with pytest.raises(TypeError, match="`classes` must list"):
        tacp.load(tmp_path / "p", classes=[score])


def test_an_own_class_is_not_taken_for_the_built_in_of_its_name():
    class LAC(tacp.Score):
        def compute(self, rows):
            return -rows.logits

    content = to_bytes(calibrate(tacp.ConformalPredictor(LAC()), *simulate(50)))
    with pytest.raises(ValueError, match="a class of your own"):
        from_bytes(content)
    assert type(from_bytes(content, classes=[LAC]).score) is LAC


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    class Starred(tacp.Score):
        def __init__(self, *values):
            super().__init__()

    path = tmp_path / "p"
    path.write_bytes(b"earlier")
    mode = enum.IntEnum("Mode", "FAST").FAST
    for score in (Scaled(COUNTS, options={"f": len}), Scaled(COUNTS, options={"mode": mode}), Starred(1)):
        with pytest.raises(TypeError, match="Cannot save"):
            tacp.ConformalPredictor(score).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"earlier"
