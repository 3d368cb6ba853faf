"""What `refit_head` gains on stored features: top-1, and the labels in a set for `LAC` and `for_long_tail`.

    python benchmarks/refit_gain.py features.npz

The file holds a last layer's `weight` and `bias`, its `train_features` and `train_labels`, a pool's `features` and
`labels`, and perhaps `class_names` and `descriptions`. `image_features.py` writes one. Rows labelled -1 are left out.
Figures are means over several choices of the held-out rows, each with 50 half splits of the other rows, at α = 0.1.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import tacp_torch as tacp

HELD_OUT_ROWS = 400


class Stored(NamedTuple):
    layer: nn.Linear
    train: list[tuple[Tensor, Tensor]]
    features: Tensor
    labels: Tensor
    counts: Tensor
    refits: dict[str, dict[str, Any]]  # the arguments of each


def load(path: Path) -> Stored:
    arrays = dict(np.load(path))
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items() if name != "class_names"}
    layer = nn.Linear(*reversed(arrays["weight"].shape)).requires_grad_(False)
    layer.load_state_dict({name: tensors[name] for name in ("weight", "bias")})
    train_labels, known = tensors["train_labels"].long(), tensors["labels"] >= 0
    refits: dict[str, dict[str, Any]] = {"Refitted": {}}
    refits |= {f"With {name}": {name: arrays[name]} for name in ("class_names", "descriptions") if name in arrays}
    return Stored(
        layer,
        [(tensors["train_features"], train_labels)],
        tensors["features"][known].float(),
        tensors["labels"][known].long(),
        train_labels.bincount(minlength=layer.out_features),
        refits,
    )


def figures(logits: Tensor, labels: Tensor, counts: Tensor, trials: int) -> list[float]:
    splits = tacp.random_splits(len(labels), trials=trials)
    methods = tacp.ConformalPredictor(tacp.LAC()), tacp.for_long_tail(counts)
    sizes = [float(tacp.run_trials(method, logits, labels, splits).avg_size.mean()) for method in methods]
    return [100 * float((logits.argmax(-1) == labels).float().mean()), *sizes]


def table(data: Stored, choices: int, trials: int = 50) -> dict[str, list[float]]:
    """For each layer: top-1 in %, the labels of `LAC`, and those of `for_long_tail`."""
    found = defaultdict(list)
    for choice in range(choices):
        order = torch.randperm(len(data.labels), generator=torch.Generator().manual_seed(choice))
        held_out, others = order[:HELD_OUT_ROWS], order[HELD_OUT_ROWS:]
        batch = data.features[held_out], data.labels[held_out]
        scaling = tacp.ClassScaling(data.counts).fit(data.layer(batch[0]), batch[1])
        layers = {"The model": data.layer, "With ClassScaling": nn.Sequential(data.layer, scaling)}
        for name, arguments in data.refits.items():
            layers[name] = tacp.refit_head(data.layer, data.train, [batch], report=None, **arguments)
        for name, layer in layers.items():
            found[name].append(figures(layer(data.features[others]), data.labels[others], data.counts, trials))
    return {name: np.mean(rows, 0).tolist() for name, rows in found.items()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--choices", type=int, default=4, help="of the held-out rows")
    args = parser.parse_args(argv)
    warnings.filterwarnings("ignore", "Covering every band")
    print("| Layer | Top-1 % | LAC | for_long_tail |\n|---|--:|--:|--:|")
    for name, cells in table(load(args.file), args.choices).items():
        print(f"| {name} | {' | '.join(f'{cell:.1f}' for cell in cells)} |")


if __name__ == "__main__":
    main()
