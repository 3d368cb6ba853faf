"""The networks, class numbers and counts of published checkpoints."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from manual import ROOT
from PIL import Image
from torch.nn import functional as F

from tacp_torch import data
from tacp_torch.cli import main
from tacp_torch.data.class_order import by_frequency
from tacp_torch.data.resnets import PUBLISHED

PAGE = (ROOT / "docs/data.md").read_text(encoding="utf-8")


def resnet32_weights(project):
    """Random weights under the names that the repositories give them, without a head."""
    generator, weights = torch.Generator().manual_seed(0), {}

    def add(convolution, norm, inputs, width, side):
        weights[f"{convolution}.weight"] = torch.randn(width, inputs, side, side, generator=generator) / inputs
        for name in ("weight", "bias", "running_mean", "running_var"):
            weights[f"{norm}.{name}"] = 0.2 + torch.rand(width, generator=generator)

    add("conv1", "bn1", 3, 16, 3)
    for stage, width in ((1, 16), (2, 32), (3, 64)):
        for block in range(5):
            at, inputs = f"layer{stage}.{block}", width // 2 if stage > 1 and block == 0 else width
            add(f"{at}.conv1", f"{at}.bn1", inputs, width, 3)
            add(f"{at}.conv2", f"{at}.bn2", width, width, 3)
            if project and inputs < width:
                add(f"{at}.downsample.0", f"{at}.downsample.1", inputs, width, 1)
    return weights


def resnet32_features(weights, x):
    def layer(x, convolution, norm, stride=1):
        kernel = weights[f"{convolution}.weight"]
        x = F.conv2d(x, kernel, stride=stride, padding=kernel.shape[-1] // 2)
        return F.batch_norm(x, *(weights[f"{norm}.{n}"] for n in ("running_mean", "running_var", "weight", "bias")))

    x = layer(x, "conv1", "bn1").relu()
    for at in (f"layer{stage}.{block}" for stage in (1, 2, 3) for block in range(5)):
        stride = 2 if at in ("layer2.0", "layer3.0") else 1
        residual = layer(layer(x, f"{at}.conv1", f"{at}.bn1", stride).relu(), f"{at}.conv2", f"{at}.bn2")
        if f"{at}.downsample.0.weight" in weights:
            x = layer(x, f"{at}.downsample.0", f"{at}.downsample.1", stride)
        elif stride == 2:
            small = x[:, :, ::2, ::2]
            zeros = torch.zeros_like(small[:, : small.shape[1] // 2])
            x = torch.cat([zeros, small, zeros], 1)
        x = (x + residual).relu()
    return x.mean((2, 3))


@pytest.mark.parametrize(
    ("name", "mean", "std"),
    [
        ("metasaug/resnet32", np.array([125.3, 123.0, 113.9]) / 255, np.array([63.0, 62.1, 66.7]) / 255),
        ("ldam-drw/resnet32", [0.4914, 0.4822, 0.4465], [0.2023, 0.1994, 0.2010]),
        ("gated-l2r/resnet32", [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]),
    ],
)
def test_each_resnet32_has_its_repositorys_preprocessing_shortcuts_and_head(tmp_path, name, mean, std):
    pixels = np.random.default_rng(0).integers(256, size=(32, 32, 3), dtype=np.uint8)
    weights = resnet32_weights(project=name.startswith("gated"))
    features = resnet32_features(weights, torch.tensor((pixels / 255 - mean) / std).permute(2, 0, 1)[None].float())
    weight, bias = torch.randn(100, 64), torch.randn(100)
    if name.startswith("ldam"):
        head, expected = {"linear.weight": weight.T}, 30 * F.cosine_similarity(features, weight)[None]
    else:
        at = "fc" if name.startswith("gated") else "linear"
        head, expected = {f"{at}.weight": weight, f"{at}.bias": bias}, features @ weight.T + bias
    torch.save({"state_dict": weights | head}, tmp_path / "w")
    model, preprocessing = data.load_model(name, weights=tmp_path / "w")
    logits = model(preprocessing.transform()(Image.fromarray(pixels))[None])
    torch.testing.assert_close(logits, expected, rtol=0, atol=1e-4 * float(expected.abs().max()))


def test_resnet32_has_the_046_million_parameters_of_he_et_al():
    assert round(sum(p.numel() for p in PUBLISHED["metasaug/resnet32"].build(10).parameters()) / 1e6, 2) == 0.46


@pytest.mark.parametrize("repository", ["MetaSAug, ImageNet-LT", "cRT", "LWS", "MiSLAS"])
def test_the_manuals_options_load_each_layout(tmp_path, monkeypatch, capsys, repository):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "published", raising=False)
    shutil.copy(ROOT / "examples/published.py", ".")
    image = Image.fromarray(np.random.default_rng(0).integers(256, size=(40, 50, 3), dtype=np.uint8))
    Path("val/n15075141").mkdir(parents=True)
    image.save("val/n15075141/a.png")
    Path("list.txt").write_text("val/n15075141/a.png 999\n")

    model = torchvision.models.get_model("resnext50_32x4d" if repository in ("cRT", "LWS") else "resnet50").eval()
    with torch.no_grad():
        logits, scales = model(data.Preprocessing().transform()(image)[None]), torch.rand(1000)
    body = {f"module.{name}": tensor for name, tensor in model.state_dict().items()}
    head = {name: body.pop(name) for name in ("module.fc.weight", "module.fc.bias")}
    if repository == "MiSLAS":
        content = {"state_dict_model": body, "state_dict_classifier": head, "best_acc1": torch.tensor(1.0)}
        content["state_dict_lws_model"] = {"module.learned_norm": scales[None]}
        logits[:, by_frequency(data.imagenet_lt_counts())] = logits * scales
    elif repository == "LWS":
        content = {"state_dict_best": {"feat_model": body, "classifier": head | {"module.scales": scales}}}
        logits *= scales
    elif repository == "cRT":
        content = {"state_dict_best": {"feat_model": body, "classifier": head}, "centroids": None}
    else:
        content = {"state_dict": {"feature": body, "classifier": head}}
    torch.save(content, "w.pth")

    options = re.search(rf"^\| {repository}\b.*?`(--model .*?)`", PAGE, flags=re.M)[1]
    assert (
        main(shlex.split(f"logits imagenet-lt . --list list.txt --weights w.pth --device cpu -o out.npz {options}"))
        == 0
    )
    Path("w.pth").unlink()
    assert "warning" not in capsys.readouterr().err
    torch.testing.assert_close(torch.tensor(np.load("out.npz")["logits"]), logits)
    assert np.load("out.npz")["class_counts"].sum() == 115846


def test_the_help_and_the_manual_name_every_published_network(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "500")
    assert main(["logits", "--help"]) == 0
    printed = capsys.readouterr().out
    assert all(name in printed and name in PAGE for name in PUBLISHED)


def test_equal_counts_keep_the_order_of_old_numpy():
    """The values are those of `np.argsort(-counts)` in NumPy 1.23.5. The last five classes all have 5 images."""
    order = by_frequency(data.imagenet_lt_counts()).tolist()
    assert order[:6] == [86, 674, 566, 333, 417, 97]
    assert order[-12:] == [860, 234, 385, 384, 268, 650, 887, 155, 58, 747, 865, 356]


def test_the_shipped_counts_are_imagenet_lts(data_dir):
    folder = data_dir / "imagenet_lt"
    counts = data.ImageNetLT(folder, folder / "subset_1300.txt").class_counts
    assert counts.tolist() == json.loads((folder / "ImageNet_LT_train_counts.json").read_text())


@pytest.mark.parametrize(
    "lines",
    [
        {"val/n01440764/a.png": 0, "val/n15075141/a.png": 99},
        {"val/n01440764/a.png": 999, "val/n15075141/a.png": 0},
        {"val/abbey/a.png": 0, "val/zoo/a.png": 999},
    ],
)
def test_a_list_of_other_classes_does_not_get_the_shipped_counts(tmp_path, lines):
    (tmp_path / "list.txt").write_text("".join(f"{name} {label}\n" for name, label in lines.items()))
    with pytest.raises(FileNotFoundError, match="training counts are unknown"):
        data.ImageNetLT(tmp_path, tmp_path / "list.txt")
