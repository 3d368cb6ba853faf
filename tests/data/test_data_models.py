"""Loading models and checkpoints, and the inference loop."""

import argparse

import numpy as np
import pytest
import timm
import torch
import torchvision
from PIL import Image
from safetensors.torch import save_file
from torch import nn
from torch.utils.data import TensorDataset

from tacp_torch.data import compute_logits, load_model, load_weights

PHOTO = Image.fromarray(np.random.default_rng(0).integers(256, size=(90, 130, 3), dtype=np.uint8))


def small_net():
    return nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Linear(5, 3))


def prefixed(prefix, state, only=""):
    return {prefix + name: value for name, value in state.items() if name.startswith(only)}


def same_weights(model, state):
    return all(torch.equal(value, state[name]) for name, value in model.state_dict().items())


class Calls(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


class Settings:
    """Counts how often it is unpickled."""

    built = 0

    def __init__(self):
        self.lr = 0.1

    def __setstate__(self, state):
        Settings.built += 1


LAYOUTS = {
    "plain": lambda s: s,
    "data parallel": lambda s: {"epoch": 3, "best": torch.tensor(1.0), "state_dict": prefixed("module.", s)},
    "compiled": lambda s: {
        "model": prefixed("_orig_mod.module.", s),
        "optimizer": {"state": {0: {"step": torch.ones(2)}}},
    },
    "lightning": lambda s: {"state_dict": prefixed("net.", s), "callbacks": {"Checkpoint": {"best": torch.ones(2)}}},
    "with objects": lambda s: {"net": s, "args": argparse.Namespace(lr=1), "best": np.float64(0.5)},
    "backbone and classifier": lambda s: {
        "state_dict_best": {
            "feat_model": prefixed("module.", s, ("0", "1")),
            "classifier": prefixed("module.", s, "2"),
        }
    },
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_checkpoint_layouts(tmp_path, layout, zipped):
    state = small_net().state_dict()
    torch.save(LAYOUTS[layout](state), tmp_path / "w", _use_new_zipfile_serialization=zipped)
    assert same_weights(load_weights(small_net(), tmp_path / "w"), state)


def test_safetensors(tmp_path):
    state = small_net().state_dict()
    save_file(prefixed("module.", state), tmp_path / "w")
    assert same_weights(load_weights(small_net(), tmp_path / "w"), state)


def test_objects_in_a_checkpoint_are_never_built(tmp_path):
    state = small_net().state_dict()
    torch.save({"state_dict": state, "config": Settings()}, tmp_path / "w")
    assert same_weights(load_weights(small_net(), tmp_path / "w"), state)
    torch.save(Settings(), tmp_path / "w", _use_new_zipfile_serialization=False)
    with pytest.raises(ValueError, match="running code"):
        load_weights(small_net(), tmp_path / "w")
    assert Settings.built == 0


def test_several_sets_of_weights_need_a_key(tmp_path):
    student, teacher = small_net().state_dict(), small_net().state_dict()
    torch.save({"student": student, "teacher": teacher}, tmp_path / "w")
    for key in (None, "ema"):
        with pytest.raises(ValueError, match="one of student, teacher"):
            load_weights(small_net(), tmp_path / "w", key=key)
    assert same_weights(load_weights(small_net(), tmp_path / "w", key="teacher"), teacher)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda s: prefixed("", s, ("0", "1")), r"2 missing \(2.weight, 2.bias\)"),
        (lambda s: {**s, "scales": torch.ones(3)}, r"1 left over \(scales\)"),
        (lambda s: {**s, "2.bias": torch.ones(9)}, r"2.bias has the shape \[9\]"),
        (lambda s: prefixed("a.", s) | prefixed("b.", s), "several models"),
        (lambda s: small_net(), r"model.state_dict\(\)"),
        (lambda s: {"epoch": 1}, "no named weights"),
    ],
)
def test_weights_that_do_not_fit(tmp_path, content, message):
    torch.save(content(small_net().state_dict()), tmp_path / "w")
    with pytest.raises(ValueError, match=message):
        load_weights(small_net(), tmp_path / "w")


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("timm/test_resnet", lambda: timm.create_model("test_resnet", num_classes=7)),
        ("torchvision/squeezenet1_1", lambda: torchvision.models.squeezenet1_1(num_classes=7)),
    ],
)
def test_own_weights_in_a_library_architecture(tmp_path, name, build):
    state = build().state_dict()
    torch.save({"state_dict": prefixed("module.", state)}, tmp_path / "w")
    model, _ = load_model(name, weights=tmp_path / "w", num_classes=7)
    assert same_weights(model, state)
    assert not model.training


@pytest.mark.parametrize("overlay", [{}, {"crop_mode": "squash", "crop_pct": 0.9}])
def test_preprocessing_is_timms(monkeypatch, overlay):
    model = timm.create_model("test_resnet", pretrained_cfg_overlay=overlay)
    monkeypatch.setattr(timm, "create_model", lambda name, pretrained: model)
    theirs = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    assert torch.equal(load_model("timm/test_resnet")[1].transform()(PHOTO), theirs(PHOTO))


@pytest.mark.parametrize(("tag", "version"), [("", "IMAGENET1K_V2"), (".IMAGENET1K_V1", "IMAGENET1K_V1")])
def test_preprocessing_is_torchvisions(monkeypatch, tag, version):
    monkeypatch.setattr(torchvision.models, "get_model", lambda name, weights: nn.Identity())
    theirs = torchvision.models.ResNet50_Weights[version].transforms()
    assert torch.equal(load_model(f"torchvision/resnet50{tag}")[1].transform()(PHOTO), theirs(PHOTO))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("resnet18", "timm/NAME"),
        ("metasaug/resnet18", "one of metasaug/resnet32"),
        ("metasaug/resnet32", "a checkpoint of BIT-DA/MetaSAug"),
        ("timm/resnet81", "Did you mean resnet"),
        ("timm/resnet18.a1_in1", "Did you mean resnet18.a1_in1k"),
        ("torchvision/resnet81", "Did you mean resnet"),
        ("torchvision/resnet18.V9", "IMAGENET1K_V1"),
        ("models/net.py:build", "as it is imported"),
        ("no_such_module:build", "run from the folder"),
        ("torch.nn:Nothing", "no class or function"),
        ("torch.nn:Linear", "without arguments"),
        ("os:getcwd", "gave a str"),
    ],
)
def test_bad_model_names(name, message):
    with pytest.raises((ValueError, ImportError), match=message):
        load_model(name)


def test_logits_are_those_of_one_pass_in_eval_mode(device):
    model, rows = small_net(), TensorDataset(torch.randn(11, 4), torch.arange(11))
    expected = model.eval()(rows.tensors[0])
    logits, labels = compute_logits(model.train(), rows, device=device, batch_size=4, autocast=False)
    torch.testing.assert_close(logits, expected)
    assert labels.tolist() == list(range(11))
    rounded, _ = compute_logits(model, rows, device=device, autocast=True)
    assert rounded.dtype == torch.float32
    assert torch.equal(rounded, rounded.half().float())
    torch.testing.assert_close(rounded, expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("wrap", [lambda x: (x, x[:, :3]), lambda x: {"logits": x[:, :3], "aux": x[:, 1:]}])
def test_logits_are_found_among_other_outputs(wrap):
    rows = TensorDataset(torch.randn(5, 4), torch.arange(5))
    assert torch.equal(compute_logits(Calls(wrap), rows, num_classes=3)[0], rows.tensors[0][:, :3])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (nn.Identity(), {"num_classes": 3}, r"gave \[5, 4\].*\[5, 3\]"),
        (Calls(lambda x: (x, x)), {}, "wrap it"),
        (Calls(lambda x: x / 0), {"autocast": True}, "--no-autocast"),
        (nn.Linear(9, 3), {}, "Check the image size"),
        (nn.Identity(), {"device": "gpu"}, "Cannot use the device 'gpu'"),
        (nn.Identity(), {"batch_size": 0}, "batch_size must be"),
    ],
)
def test_inference_errors(model, options, message):
    with pytest.raises(ValueError, match=message):
        compute_logits(model, TensorDataset(torch.ones(5, 4), torch.arange(5)), **options)
