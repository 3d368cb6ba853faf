"""Opening a data set and a model, and saving the model's logits."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tacp_torch import data
from tacp_torch.cli.inputs import device_of
from tacp_torch.cli.options import given
from tacp_torch.cli.remedies import explained
from tacp_torch.cli.work.class_numbers import as_the_model_names_them, order_that_fits
from tacp_torch.data.cifar import CIFAR_PREPROCESSING
from tacp_torch.data.class_files import read_class_counts, read_class_names, read_class_order
from tacp_torch.data.class_order import by_frequency, in_class_order, mixes_up_equal_counts, places_among
from tacp_torch.data.imagenet import check_folders
from tacp_torch.data.model_names import names_in_checkpoint, names_of_model
from tacp_torch.engine.diagnostics.agreement import check_agreement
from tacp_torch.support.inputs import look_like_probs
from tacp_torch.support.warning import collected_warnings

_REMEDIES = {  # by the kind of a `ConformalWarning`
    "chance": "Check that the weights were trained on these classes and with the preprocessing above. If the model "
    "numbers the classes otherwise, pass --class-order.",
    "shifted": "Number the labels from 0, or give the class of each of the model's outputs with --class-order.",
    "predictions": "Use true labels, of images that the model was not trained on.",
    "scale": "Sets can be many times too large. Pass --scale with the factor that the training loss applies, or else "
    "with that one.",
}


def run(args: argparse.Namespace, dataset_options: dict[str, Any]) -> None:
    device = device_of(args)
    dataset, counts = _open_dataset(args, dataset_options)
    named = None
    if args.weights is not None and dataset.class_names:
        named = as_the_model_names_them(args, dataset.class_names, names_in_checkpoint(args.weights), str(args.weights))
    # Folders that no option numbers take the model's numbers. Otherwise its columns are put in the data set's order.
    follows_model = args.dataset == "folder" and args.class_names is None
    if named is not None and follows_model:
        counts = _renumber(args, dataset, counts, named)
    classes = len(counts) if counts is not None else len(dataset.class_names or ())
    order = _class_order(args, classes, counts, dataset.class_names)

    model, declared = data.load_model(
        args.model,
        weights=args.weights,
        weights_key=args.weights_key,
        num_classes=classes,
        ignore_weights=args.ignore_weights,
    )
    if named is None:
        of_model = names_of_model(model, has_own_weights=args.weights is not None)
        named = as_the_model_names_them(args, dataset.class_names, of_model, args.model)
        if named is not None and follows_model:
            counts, classes = _renumber(args, dataset, counts, named), len(named)
    if named is not None and len(named) == classes and not follows_model:
        order = places_among(named, dataset.class_names or ())
    preprocessing = _preprocessing(args, declared)
    dataset.transform = preprocessing.transform()
    print(f"{len(dataset):,} images on {device}: {preprocessing}", file=sys.stderr)

    workers = 0 if device.type == "cpu" else min(8, os.cpu_count() or 1)
    logits, labels = data.compute_logits(
        model,
        dataset,
        device=device,
        batch_size=args.batch_size,
        num_workers=workers if args.workers is None else args.workers,
        autocast=False if args.no_autocast else None,
        num_classes=classes,
        progress=args.progress,
    )
    logits = args.scale * (logits if order is None else in_class_order(logits, order))
    is_guessed = args.dataset == "folder" and named is None and order is None
    if is_guessed and (fitting := order_that_fits(args, dataset.class_names or (), logits, labels)):
        counts = _renumber(args, dataset, counts, fitting)
        labels = torch.as_tensor(dataset.labels)
    data.save_logits(args.output, logits, labels, counts, dataset.class_names)
    print(f"Wrote {args.output}: {len(labels):,} rows, {classes:,} classes, top-1 {_top1(logits, labels):.1%}")
    if counts is None:
        warnings.warn(
            "Saved no training counts, which long-tail methods need. Pass --train-folder or --counts.",
            stacklevel=2,
        )
    for trouble in _troubles(args, logits, labels, counts):
        warnings.warn(trouble, stacklevel=2)


def _renumber(args: argparse.Namespace, dataset: Any, counts: Tensor | None, names: Sequence[str]) -> Tensor | None:
    """Number the classes of `dataset` as `names`, which may be more, and return their training counts."""
    places = places_among(dataset.class_names, names)
    dataset.labels, dataset.class_names = places[dataset.labels], tuple(names)
    if counts is None:
        return None
    if args.counts:  # which go by name, or else by the classes' numbers
        return read_class_counts(args.counts, names, key=args.counts_key)
    return counts.new_zeros(len(names)).index_copy(0, places, counts)


def _class_order(
    args: argparse.Namespace, classes: int, counts: Tensor | None, names: Sequence[str] | None
) -> Tensor | None:
    if args.class_order is None:
        return None
    if args.class_order != "by-frequency":
        return read_class_order(args.class_order, classes, names)
    if counts is None:
        raise ValueError("--class-order by-frequency needs the training counts. Pass --train-folder or --counts.")
    return by_frequency(counts)


def _troubles(args: argparse.Namespace, logits: Tensor, labels: Tensor, counts: Tensor | None) -> list[str]:
    """What calibration's checks find in the logits, with remedies in this command's options."""
    if counts is not None and args.class_order is None:
        top1, reordered = _top1(logits, labels), _top1(in_class_order(logits, by_frequency(counts)), labels)
        if reordered > 2 * top1 + 20 / len(labels):
            return [
                f"The model seems to number the classes by frequency: top-1 accuracy is {top1:.1%}, against "
                f"{reordered:.1%} in that order. If so, pass --class-order by-frequency."
            ]
    if counts is not None and args.class_order == "by-frequency" and mixes_up_equal_counts(logits, labels, counts):
        return [
            "The model often gives another class with the same training count, so it seems to order such classes "
            "otherwise. Save the order that its training used, and pass --class-order FILE."
        ]
    if logits.shape[1] < 2:
        return []
    if look_like_probs(logits / args.scale):
        return ["The model's outputs are probabilities, but were saved as logits. Give a model without the softmax."]
    with collected_warnings() as found:
        check_agreement(logits, labels)
    return [explained(warning.cause_message, _REMEDIES.get(warning.kind, warning.remedy_message)) for warning in found]


def _top1(logits: Tensor, labels: Tensor) -> float:
    return (logits.argmax(1) == labels).double().mean().item()


def _open_dataset(
    args: argparse.Namespace, pool_options: dict[str, Any]
) -> tuple[data.CIFAR100LT | data.ImageFiles, Tensor | None]:
    """The data set, still without a transform, and its training counts."""
    if args.dataset == "cifar100-lt":
        pool = data.CIFAR100LT(args.root, split="pool", **pool_options)
        return pool, pool.class_counts

    names = read_class_names(args.class_names, key=args.names_key) if args.class_names else None
    if args.dataset == "imagenet-lt":
        counts = read_class_counts(args.counts, names, key=args.counts_key) if args.counts else None
        options = given(args, "train_list", "rho", "seed")
        listed = data.ImageNetLT(args.root, args.list, class_counts=counts, **options)
        if names is not None and len(names) != len(listed.class_counts):
            raise ValueError(
                f"{args.class_names} has {len(names)} names for {len(listed.class_counts)} classes. Give one per class."
            )
        if names is not None:
            check_folders(listed, names, args.class_names)
        listed.class_names = names
        return listed, listed.class_counts

    if args.train_folder:
        train = data.image_folder(args.train_folder, class_names=names)
        counts = train.labels.bincount(minlength=len(train.class_names or ()))
        return data.image_folder(args.root, class_names=train.class_names), counts
    folder = data.image_folder(args.root, class_names=names)
    return folder, read_class_counts(args.counts, folder.class_names, key=args.counts_key) if args.counts else None


def _preprocessing(args: argparse.Namespace, declared: data.Preprocessing | None) -> data.Preprocessing:
    base = declared or (CIFAR_PREPROCESSING if args.dataset == "cifar100-lt" else data.Preprocessing())
    size = base.size if args.image_size is None else args.image_size
    resize = size * base.resize // base.size if args.resize is None else args.resize
    mean, std = tuple(args.mean or base.mean), tuple(args.std or base.std)
    return replace(base, size=size, resize=resize, mean=mean, std=std)
