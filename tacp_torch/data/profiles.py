"""Long-tailed size profiles, and seeded subsets of a label vector that follow them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Vector = Tensor | np.ndarray | Sequence[float]


def exponential_profile(mu: float, *, num_classes: int = 100, max_count: int = 490, cap: int | None = None) -> Tensor:
    """Class sizes ⌊max_count · μ^(−c/(K−1))⌋ for c = 0…K−1, as int64 `[K]`, at most `cap` each.

    This is CIFAR100-LT (Cui et al., 2019). The TACP paper starts from 490, most others from 500.

    >>> int(exponential_profile(100).sum()), int(exponential_profile(100, cap=100).sum())
    (10626, 5478)
    """
    if not 1 <= mu < math.inf:
        raise ValueError(f"mu is the largest class size over the smallest, so it must be ≥ 1; got {mu}.")
    _check_positive(num_classes=num_classes, max_count=max_count)
    steps = torch.arange(num_classes, dtype=torch.float64, device="cpu") / max(num_classes - 1, 1)
    sizes = _floor(max_count * mu**-steps)
    if cap is None:
        return sizes
    _check_positive(cap=cap)
    return sizes.clamp(max=cap)


def pareto_profile(rho: float, *, num_classes: int = 1000, max_count: int = 50, min_count: int = 2) -> Tensor:
    """Class sizes max(min_count, ⌊max_count · i^(−ρ)⌋) for ranks i = 1…K, as int64 `[K]`.

    These are the paper's ImageNet-LT pools.

    >>> int(pareto_profile(0.3).sum()), int(pareto_profile(0.6).sum())
    (8442, 2453)
    """
    if not 0 <= rho < math.inf:
        raise ValueError(f"rho must be ≥ 0 (the paper uses 0.3 and 0.6); got {rho}.")
    _check_positive(num_classes=num_classes, max_count=max_count)
    ranks = torch.arange(1, num_classes + 1, dtype=torch.float64, device="cpu")
    return _floor(max_count * ranks**-rho).clamp(min=min_count)


def select_per_class(labels: Vector, sizes: Vector, *, seed: int = 0, strict: bool = True) -> Tensor:
    """Ascending indices of `sizes[c]` rows of each class c, drawn without replacement.

    The draw is an integer hash of the seed and the row number, so it is the same on every platform and
    version of PyTorch and NumPy, and for one seed smaller sizes give a subset of what larger ones give.
    A class with too few rows is an error, or with `strict=False` gives all it has.

    >>> select_per_class([0, 0, 0, 1, 1, 1], [3, 0])
    tensor([0, 1, 2])
    """
    classes, wanted = _whole_numbers(labels, "labels"), _whole_numbers(sizes, "sizes")
    if len(classes) and classes.max() >= len(wanted):
        raise ValueError(f"labels reach {classes.max()}, but there are only {len(wanted)} classes.")
    held = np.bincount(classes, minlength=len(wanted))
    short = np.flatnonzero(held < wanted)
    if strict and len(short):
        first = short[0]
        raise ValueError(
            f"{len(short)} of {len(wanted)} classes have too few examples for this profile: class {first} "
            f"has {held[first]} and needs {wanted[first]}. Use the full data set, or a steeper profile."
        )
    order = np.lexsort((_row_hashes(len(classes), seed), classes))
    place_in_class = np.arange(len(classes)) - (held.cumsum() - held)[classes[order]]
    chosen = torch.from_numpy(np.sort(order[place_in_class < wanted[classes[order]]]))
    return chosen.to(labels.device) if isinstance(labels, Tensor) else chosen


def mu_subset(
    labels: Vector,
    class_counts: Vector,
    mu: float,
    *,
    max_count: int = 490,
    cap: int | None = 100,
    seed: int = 0,
    strict: bool = True,
) -> Tensor:
    """Indices of the rows in the paper's CIFAR100-LT pool for `mu`.

    Classes take the sizes of `exponential_profile` by falling training count, equal counts by index.
    `seed` and `strict` are those of `select_per_class`.
    """
    profile = exponential_profile(mu, num_classes=len(class_counts), max_count=max_count, cap=cap)
    return select_per_class(labels, _by_falling_count(profile, class_counts), seed=seed, strict=strict)


def rho_subset(
    labels: Vector,
    class_counts: Vector,
    rho: float,
    *,
    max_count: int = 50,
    min_count: int = 2,
    seed: int = 0,
    strict: bool = True,
) -> Tensor:
    """Indices of the rows in the paper's ImageNet-LT pool for `rho`.

    Classes take the sizes of `pareto_profile` by falling training count, equal counts by index.
    `seed` and `strict` are those of `select_per_class`.

    >>> labels = torch.tensor([0, 1, 2]).repeat(50)
    >>> labels[rho_subset(labels, [5, 900, 40], 1.0)].bincount()
    tensor([16, 50, 25])
    """
    profile = pareto_profile(rho, num_classes=len(class_counts), max_count=max_count, min_count=min_count)
    return select_per_class(labels, _by_falling_count(profile, class_counts), seed=seed, strict=strict)


def _floor(sizes: Tensor) -> Tensor:
    # A size that is whole on paper, such as 490 / 49, can come out one rounding error below it.
    return (sizes * (1 + 1e-12)).floor().long()


def _check_positive(**values: int) -> None:
    for name, value in values.items():
        if value < 1:
            raise ValueError(f"{name} must be at least 1; got {value}.")


def _as_array(values: Vector) -> np.ndarray:
    return values.detach().cpu().double().numpy() if isinstance(values, Tensor) else np.asarray(values, float)


def _whole_numbers(values: Vector, name: str) -> np.ndarray:
    array = _as_array(values)
    if array.ndim != 1:
        raise ValueError(f"{name} must have one dimension; got shape {list(array.shape)}.")
    wrong = ~np.isfinite(array) | (array < 0) | (array != np.floor(array))
    if wrong.any():
        raise ValueError(f"{name} must be whole numbers ≥ 0; got {array[wrong][0]:g}.")
    return array.astype(np.int64)


def _by_falling_count(profile: Tensor, class_counts: Vector) -> np.ndarray:
    counts = _as_array(class_counts)
    if counts.ndim != 1 or not (counts >= 0).all():
        raise ValueError("class_counts must hold one number ≥ 0 per class: the training set's counts.")
    sizes = np.empty(len(counts), np.int64)
    sizes[np.argsort(-counts, kind="stable")] = profile.numpy()
    return sizes


def _row_hashes(n: int, seed: int) -> np.ndarray:
    """The first n outputs of SplitMix64. Changing this changes every published subset."""
    state = np.arange(1, n + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(int(seed) % 2**64)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
