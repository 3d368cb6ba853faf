"""Classifiers by name: from timm, from torchvision, from a long-tail paper, or from the user's own code."""

import difflib
import importlib
import inspect
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from torch import nn

from tacp_torch.data.images import Preprocessing
from tacp_torch.data.resnets import PUBLISHED
from tacp_torch.data.weights import load_weights
from tacp_torch.support.extras import require


def load_model(
    name: str,
    *,
    weights: str | os.PathLike[str] | None = None,
    weights_key: str | None = None,
    num_classes: int | None = None,
    ignore_weights: str | Sequence[str] = (),
) -> tuple[nn.Module, Preprocessing | None]:
    """A classifier in eval mode, and the preprocessing it was trained for if that is known.

    Args:
        name: `timm/resnet18.a1_in1k`; `torchvision/resnet50`, or `torchvision/resnet50.IMAGENET1K_V1` for
            other weights than the default; the network of a published checkpoint, which is `metasaug/resnet32`,
            `metasaug/resnet50`, `ldam-drw/resnet32` or `gated-l2r/resnet32`; or `package.module:factory`, a class or
            function that takes no arguments and gives an `nn.Module`. The working folder is searched for it too.
        weights: A file for `load_weights`, which gets `weights_key` and `ignore_weights`. Without one, timm and
            torchvision download their pretrained weights, and a factory must load its own.
        num_classes: The number of outputs of a named architecture that is given `weights`.

    The preprocessing is that of the pretrained or published weights, or a factory's model's `preprocessing`
    attribute. An architecture alone does not tell how the user's own weights were trained, so it is then None.
    """
    if weights is None and weights_key is not None:
        raise ValueError("A weights key picks from a weights file. Give that file too (--weights).")
    if weights is None and ignore_weights:
        raise ValueError("Weights can be ignored only when a weights file is loaded. Give that file too (--weights).")
    library, _, architecture = name.partition("/")
    options = {"num_classes": num_classes} if weights is not None and num_classes is not None else {}
    if library == "timm" and architecture:
        model, preprocessing = _from_timm(architecture, weights is None, options)
    elif library == "torchvision" and architecture:
        model, preprocessing = _from_torchvision(architecture, weights is None, options)
    elif name in PUBLISHED:
        published = PUBLISHED[name]
        if weights is None:
            raise ValueError(f"{name} comes without weights. Give a checkpoint of {published.repository} (--weights).")
        model, preprocessing = published.build(num_classes or published.classes), published.preprocessing
    elif ":" in name:
        model = _from_factory(name)
        declared = getattr(model, "preprocessing", None)
        preprocessing = declared if isinstance(declared, Preprocessing) else None
    else:
        raise ValueError(
            f"Cannot tell where the model {name!r} comes from. Write timm/NAME, torchvision/NAME, "
            f"package.module:factory or one of {', '.join(PUBLISHED)}, and give a checkpoint separately (--weights)."
        )
    if weights is not None:
        load_weights(model, weights, key=weights_key, ignore=ignore_weights)
    return model.eval(), preprocessing


def _from_timm(name: str, pretrained: bool, options: dict[str, int]) -> tuple[nn.Module, Preprocessing | None]:
    timm = require("timm", "vision")
    architecture, _, tag = name.partition(".")
    if not timm.is_model(architecture):
        raise _unknown(f"timm has no model {architecture!r}", architecture, timm.list_models())
    published = timm.list_pretrained(f"{architecture}.*")
    if tag and name not in published:
        raise _unknown(f"timm has no weights {name!r}", name, published)
    if pretrained and not timm.is_model_pretrained(architecture):
        raise ValueError(f"timm has no pretrained weights for {name}. Give your own (--weights).")
    if not pretrained:
        return timm.create_model(name, **options), None
    try:
        model = timm.create_model(name, pretrained=True)
    except Exception as error:  # the hub's client has its own kinds
        raise _download_failed(f"timm/{name}", error) from error
    config = timm.data.resolve_model_data_config(model)
    _, height, width = config["input_size"]
    if height != width or config["crop_mode"] == "border":
        raise ValueError(
            f"timm/{name} needs padded or non-square inputs. Pass timm's own transform to the data set, and "
            "call tacp_torch.data.compute_logits."
        )
    resize = max(height, math.floor(height / config["crop_pct"]))
    mean, std = tuple(config["mean"]), tuple(config["std"])
    return model, Preprocessing(height, resize, mean, std, config["interpolation"], config["crop_mode"] == "squash")


def _from_torchvision(name: str, pretrained: bool, options: dict[str, int]) -> tuple[nn.Module, Preprocessing | None]:
    models = require("torchvision.models", "vision")
    architecture, _, tag = name.partition(".")
    if architecture not in (known := models.list_models(models)):
        raise _unknown(f"torchvision has no classifier {architecture!r}", architecture, known)
    if not pretrained:
        return models.get_model(architecture, **options), None
    published = models.get_model_weights(architecture).__members__
    chosen = published.get(tag.upper() or "DEFAULT")
    if chosen is None:
        raise ValueError(f"torchvision/{architecture} has no weights {tag!r}. Use {', '.join(published)}.")
    try:
        model = models.get_model(architecture, weights=chosen)
    except (OSError, RuntimeError) as error:
        raise _download_failed(f"torchvision/{name}", error) from error
    preset = chosen.transforms()
    return model, Preprocessing(
        preset.crop_size[0],
        preset.resize_size[0],
        tuple(preset.mean),
        tuple(preset.std),
        preset.interpolation.value,
    )


def _from_factory(name: str) -> nn.Module:
    module_name, _, attribute = name.partition(":")
    if module_name.endswith(".py") or not all(part.isidentifier() for part in module_name.split(".")):
        raise ValueError(f"Write {name!r} as it is imported, such as models.resnet:build for models/resnet.py.")
    folder = str(Path.cwd())
    sys.path.insert(0, folder)  # as `python -m` does, and an installed command does not
    try:
        factory = getattr(importlib.import_module(module_name), attribute, None)
        if not callable(factory):
            raise ValueError(f"{module_name} has no class or function {attribute!r}. Check the name.")
        if isinstance(factory, nn.Module):
            return factory
        try:
            inspect.signature(factory).bind()
        except TypeError as error:
            raise ValueError(f"Cannot call {name} ({error}). Wrap it in a function without arguments.") from None
        model = factory()
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"Cannot import {name}: {error}. Install that module, or run from the folder that holds it."
        ) from error
    finally:
        sys.path.remove(folder)
    if not isinstance(model, nn.Module):
        raise ValueError(f"{name} gave a {type(model).__name__}. It must return a torch.nn.Module.")
    return model


def _unknown(problem: str, name: str, known: Sequence[str]) -> ValueError:
    close = difflib.get_close_matches(name, known)
    return ValueError(f"{problem}. " + (f"Did you mean {' or '.join(close)}?" if close else "Check the name."))


def _download_failed(name: str, error: Exception) -> OSError:
    reason = str(error).partition("\n")[0][:160]
    return OSError(
        f"Could not fetch the weights of {name} ({reason}). Check the connection, or give a file (--weights)."
    )
