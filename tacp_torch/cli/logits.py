"""`tacp logits`: run a model over a data set once, for `tacp compare` to read."""

import argparse
from pathlib import Path

from tacp_torch.cli.inputs import add_device_argument
from tacp_torch.cli.options import PATH, SEED, bounded, check_inputs, check_outputs, given

HELP = "Run a model over a data set and save its logits, the labels and the training counts."
EXAMPLE = """\
tacp logits cifar100-lt data --download --model metasaug/resnet32 --weights ckpt.pth.tar -o logits.npz
tacp logits imagenet-lt /data/imagenet --list ImageNet_LT_test.txt --model timm/resnet18.a1_in1k -o logits.npz"""

_BY_FREQUENCY = "by-frequency"

_OPTIONS = {
    "imagenet-lt": ("list", "train_list", "rho", "seed", "counts", "class_names"),
    "cifar100-lt": ("mu", "max_count", "seed", "download"),
    "folder": ("train_folder", "counts", "class_names"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dataset", choices=list(_OPTIONS), help="a split list, the CIFAR100-LT pool, or a folder per class")
    add("root", type=_path, help="the folder that holds the images")
    add("-o", "--output", type=_path, required=True, metavar="FILE", help="the .npz file to write")
    add_device_argument(parser, runs_model=True)

    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        required=True,
        help="timm/NAME, torchvision/NAME, package.module:factory, or a published checkpoint's network: "
        "metasaug/resnet32, metasaug/resnet50, ldam-drw/resnet32, gated-l2r/resnet32",
    )
    add("--weights", type=_path, metavar="FILE", help="your own checkpoint (default: the pretrained weights)")
    add("--weights-key", metavar="KEY", help="where the weights are in a checkpoint that has several sets")
    add(
        "--ignore-weights",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="weights or modules that the checkpoint has and the model does not need, or that a factory loads itself",
    )
    add(
        "--class-order",
        type=lambda text: text if text == _BY_FREQUENCY else _path(text),
        metavar="FILE",
        help=f"the class of each of the model's outputs: a number or name per line, or {_BY_FREQUENCY} for the "
        "commonest first (default: as the data set numbers them)",
    )
    scale = bounded(float, lambda v: v > 0, "a positive factor, such as 30")
    add("--scale", type=scale, default=1.0, help="multiply the logits by it, as a cosine head's loss does (default: 1)")

    add = parser.add_argument_group("imagenet-lt and folder").add_argument
    add("--list", type=_path, metavar="FILE", help="the split list to run on, with `path label` per line")
    add("--rho", type=float, help="keep only the paper's long-tailed subset of the list (0.3 or 0.6)")
    add(
        "--class-names",
        type=_path,
        metavar="FILE",
        help="a name per line, in the order of the classes' numbers",
    )
    add("--names-key", metavar="KEY", help="the array or column of names in that file")
    add("--counts-key", metavar="KEY", help="the array or column of counts in the file of --counts")

    add = parser.add_argument_group("training counts, from one of").add_mutually_exclusive_group().add_argument
    add(
        "--train-list",
        type=_path,
        metavar="FILE",
        help="default: ImageNet_LT_train.txt beside --list, else ImageNet-LT's own counts",
    )
    add("--train-folder", type=_path, metavar="FOLDER", help="the training images, a folder per class")
    add("--counts", type=_path, metavar="FILE", help="a count per line, `class,count` rows, JSON, .npy or .npz")

    add = parser.add_argument_group("cifar100-lt").add_argument
    add("--mu", type=float, help="the imbalance factor (default: 100)")
    add("--max-count", type=int, metavar="N", help="the largest training class (default: 490; often 500)")
    add("--download", action="store_true", default=None, help="fetch CIFAR-100 if the folder lacks it")

    add = parser.add_argument_group("preprocessing (default: the model's, else the data set's)").add_argument
    add("--image-size", type=int, metavar="PIXELS", help="the side of the centre crop")
    add("--resize", type=int, metavar="PIXELS", help="the shorter side before cropping")
    add("--mean", type=float, nargs=3, metavar=("R", "G", "B"), help="on the scale 0 to 1")
    add("--std", type=float, nargs=3, metavar=("R", "G", "B"), help="on the scale 0 to 1")

    add = parser.add_argument_group("running").add_argument
    add("--seed", type=SEED, help="chooses the images of a --rho or --mu subset (default: 0)")
    add("--batch-size", type=int, default=64, metavar="N", help="default: %(default)s")
    add("--workers", type=int, metavar="N", help="processes that read images (default: up to 8 with a GPU)")
    add("--no-autocast", action="store_true", help="stay in float32 on CUDA too")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")


def run(args: argparse.Namespace) -> None:
    _check_options(args)
    files = [args.weights, args.list, args.train_list, args.counts, args.class_names]
    files += [] if args.class_order == _BY_FREQUENCY else [args.class_order]
    check_outputs({"-o": args.output}, files)
    check_inputs(files)

    from tacp_torch.cli.work import logits

    logits.run(args, given(args, *_OPTIONS[args.dataset]))


def _path(text: str) -> Path:
    return Path(PATH(text))


def _check_options(args: argparse.Namespace) -> None:
    for names in _OPTIONS.values():
        for name in given(args, *names).keys() - _OPTIONS[args.dataset]:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {args.dataset}. Leave it out.")
    for key, option in (("counts_key", "counts"), ("names_key", "class_names")):
        if given(args, key) and not given(args, option):
            raise ValueError(f"--{key} picks from the file of --{option}. Give that too.".replace("_", "-"))
    if args.dataset == "imagenet-lt" and args.list is None:
        raise ValueError("imagenet-lt needs a split list. Pass --list ImageNet_LT_test.txt.")
    if args.output.suffix.lower() != ".npz":
        raise ValueError(f"The output is an .npz file, but is named {args.output}. End the name with .npz.")
