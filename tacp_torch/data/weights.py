"""Matching a checkpoint's weights to a model's, so that none is missing and none is dropped unseen."""

import os
import re
import shlex
import warnings
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from torch import Tensor, nn

from tacp_torch.data.checkpoints import Part, read_parts

_USUAL_KEYS = ("state_dict", "model_state_dict", "state_dict_best", "state_dict_model", "model", "net")
_WRAPPERS = re.compile(r"(?:^|(?<=\.))(?:module|_orig_mod)\.")  # DataParallel, DDP and torch.compile
_PART_AFFIXES = re.compile(r"^state_dict_|_state_dict$")
_RUN_STATE = re.compile(  # what a training script saves beside the weights, in order to resume or to report
    r"(?:^|_)(?:optim[a-z]*|schedulers?|scaler|amp|rng|callbacks|loops|hyper_parameters|hparams|args|config|cfg"
    r"|loss(?:es)?|criterion|metrics?|history|acc(?:uracy)?\d*)(?:_|$)",
    re.IGNORECASE,
)
_OF_A_LOSS = re.compile(r"[^.]*(?:loss|criterion|metric)[^.]*\.", re.IGNORECASE)
_LEARNED_NUMBER = re.compile(r"scale|temp|tau|bias|weight", re.IGNORECASE)


def load_weights(
    model: nn.Module, path: str | os.PathLike[str], *, key: str | None = None, ignore: str | Sequence[str] = ()
) -> nn.Module:
    """Fill every weight of `model` from a safetensors or `torch.save` file, and return it.

    The weights may be nested under `state_dict` or another usual name, and prefixed by `module.` or by the attribute
    that held the model in a Lightning module. They may come in parts, such as a backbone and a classifier. A part
    goes to the submodule of its name if it fits there, and otherwise to the model itself.

    A weight that is missing, left over or of another shape is a `ValueError`. A loss's tensors get only a warning, as
    do the file's other entries when one entry fills the model.

    Args:
        key: The entry of the file that holds the weights, if there are several sets.
        ignore: Weights or modules to leave out. Those of the file are not loaded. Those of `model` keep their values,
            as a frozen backbone must when the file holds only what was tuned.
    """
    file = Path(path).expanduser()
    state = model.state_dict()
    own_names = {_WRAPPERS.sub("", name): name for name in state}
    ignored = {name.rstrip(".*") for name in ([ignore] if isinstance(ignore, str) else ignore)}
    needed = [name for name in own_names if not _is_under(name, ignored) and not name.endswith("num_batches_tracked")]

    parts = read_parts(file)
    _check_known(ignored, own_names, parts, file)
    entries = ignored & {part.keys[0] for part in parts if part.keys}  # their namesakes in other entries stay
    modules = ignored - entries
    parts = [_without(part, modules) for part in parts if entries.isdisjoint(part.keys[:1])]
    chosen, beside = _choose([part for part in parts if part.tensors], key, set(needed), file)
    placed = [item for part in chosen for item in _placed(part, set(needed), file) if not _is_under(item[0], modules)]
    stored = dict(placed)
    if len(stored) < len(placed):
        raise ValueError(
            f"The weights in {file} repeat a name. Give a model with a submodule for each of their parts, or leave "
            "one part out with ignore (--ignore-weights)."
        )

    of_losses = [name for name in stored if name not in own_names and _OF_A_LOSS.match(name)]
    left_over = [name for name in stored if name not in own_names and name not in of_losses]
    missing = [name for name in needed if name not in stored]
    if missing or left_over:
        raise _misfit(f"The weights in {file} do not fit {type(model).__name__}", missing, left_over, stored, own_names)
    loaded = {own_names[name]: tensor for name, tensor in stored.items() if name in own_names}
    for name, tensor in loaded.items():
        if tensor.shape != state[name].shape:
            raise ValueError(
                f"{name} has the shape {list(tensor.shape)} in {file} but {list(state[name].shape)} in the model. "
                "Check the architecture and the number of classes."
            )
    if unused := [*beside, *of_losses]:
        warnings.warn(
            f"{file} also holds {_some(unused)}, which {type(model).__name__} does not use. If the logits depend on "
            f"that, give a model that has it, or pick it with key (--weights-key) if it is another set of weights. "
            f"Otherwise pass {_ignoring(unused, own_names)}.",
            stacklevel=2,
        )
    state.update(loaded)
    model.load_state_dict(state)
    return model


def _is_under(name: str, modules: Iterable[str]) -> bool:
    return any(f"{name}.".startswith(f"{module}.") for module in modules)


def _check_known(ignored: set[str], own_names: Iterable[str], parts: list[Part], file: Path) -> None:
    paths = [".".join([*part.keys, name]) for part in parts for name in part.tensors]
    known = [*own_names, *(_WRAPPERS.sub("", path) for path in paths)]
    for module in sorted(ignored):
        if not any(f".{module}." in f".{name}." for name in known):
            raise ValueError(f"Neither {file} nor the model has {module!r} to ignore. Check the name.")


def _without(part: Part, ignored: Collection[str]) -> Part:
    """`part` without the `ignored` tensors, whose names may start at the part or at any key that leads to it."""

    def is_ignored(name: str) -> bool:
        return any(_is_under(_WRAPPERS.sub("", prefix + name), ignored) for prefix in _prefixes(part.keys))

    return Part(part.keys, {name: tensor for name, tensor in part.tensors.items() if not is_ignored(name)})


def _choose(parts: list[Part], key: str | None, needed: set[str], file: Path) -> tuple[list[Part], list[str]]:
    """The parts that make up the model, and the names of the file's other entries that may be weights."""
    top = Part((), next((part.tensors for part in parts if not part.keys), {}))
    entries: dict[str, list[Part]] = {}
    for part in parts:
        if part.keys:
            entries.setdefault(part.keys[0], []).append(part)
    sets = [name for name in entries if not _RUN_STATE.search(name)]
    loose = Part((), {name: tensor for name, tensor in top.tensors.items() if _may_be_weight(name, tensor)})

    def names_in(chosen: list[Part]) -> list[str]:
        return [name for part in chosen for name, _ in _placed(part, needed, file)]

    choices = f"Pick one of {', '.join(sets or entries)} with key (--weights-key)." if entries else "Leave the key out."
    if key is not None:
        if key not in entries:
            raise ValueError(f"{file} has no weights under {key!r}. {choices}")
        unlike = [name for name in sets if _shapes(entries[name]) != _shapes(entries[key])]  # copies were turned down
        return entries[key], [*loose.tensors, *unlike]
    if not entries or needed <= set(names_in([top])):
        return [top], sets

    usual = [name for name in entries if name in _USUAL_KEYS] or sets or list(entries)
    first_alone = entries[usual[0]], [*loose.tensors, *(name for name in sets if name != usual[0])]
    if len(usual) == 1 and needed <= set(names_in(entries[usual[0]])):
        return first_alone
    together = [loose, *(part for name in entries if name in (*usual, *sets) for part in entries[name])]
    names = names_in(together)
    if len(set(names)) == len(names):
        return together, []
    if len(usual) > 1:
        raise ValueError(f"{file} holds several sets of weights. {choices}")
    return first_alone


def _may_be_weight(name: str, tensor: Tensor) -> bool:
    """Whether a tensor at the top of a checkpoint is more than a record of the run, such as its best accuracy."""
    return not _RUN_STATE.search(name) and (tensor.numel() > 1 or bool(_LEARNED_NUMBER.search(name)))


def _shapes(parts: list[Part]) -> list[tuple[int, ...]]:
    return sorted(tuple(tensor.shape) for part in parts for tensor in part.tensors.values() if tensor.ndim)


def _placed(part: Part, needed: set[str], file: Path) -> list[tuple[str, Tensor]]:
    """A part's tensors, named so that most fit: as they are, under the part's own name, or less a prefix."""
    names = [_WRAPPERS.sub("", name) for name in part.tensors]
    keys = [_PART_AFFIXES.sub("", key) for key in part.keys]
    namings = [[_WRAPPERS.sub("", prefix + name) for name in names] for prefix in _prefixes(keys)]
    if not any(needed <= set(naming) for naming in namings):
        holders = _holders(names, needed)
        whole = [prefix for prefix in holders if needed <= {name.removeprefix(prefix) for name in names}]
        if len(whole) > 1:
            raise ValueError(
                f"The weights in {file} hold several models ({', '.join(whole)}). Leave out all but one with ignore "
                "(--ignore-weights)."
            )
        namings += [[name.removeprefix(prefix) for name in names] for prefix in holders]
    best = max(namings, key=lambda naming: len(needed.intersection(naming)))
    return list(zip(best, part.tensors.values(), strict=True))


def _prefixes(keys: Sequence[str]) -> list[str]:
    """For the keys a and b: "", "b." and "a.b."."""
    return ["".join(f"{key}." for key in keys[start:]) for start in range(len(keys), -1, -1)]


def _holders(names: Sequence[str], needed: set[str]) -> list[str]:
    """The prefixes under which `names` have most of the `needed` ones."""
    found: dict[str, int] = {}
    for name in names:
        for dot in re.finditer(r"\.", name):
            if name[dot.end() :] in needed:
                found[name[: dot.end()]] = found.get(name[: dot.end()], 0) + 1
    return [prefix for prefix, count in found.items() if 2 * count > len(needed)]


def _misfit(
    problem: str, missing: list[str], left_over: list[str], stored: Collection[str], own: Collection[str]
) -> ValueError:
    faults = [
        f"{len(names)} {what} ({_some(names)})"
        for names, what in ((missing, "missing"), (left_over, "left over"))
        if names
    ]
    remedy = "Name the architecture they were trained with, or give your own as package.module:factory."
    if not missing:
        remedy += f" If the logits do not depend on what is left over, pass {_ignoring(left_over, own)}."
    elif not left_over:
        remedy += f" If your factory loads the missing weights itself, pass {_ignoring(missing, stored)}."
    return ValueError(f"{problem}: {'; '.join(faults)}. {remedy}")


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")


def _ignoring(names: Sequence[str], kept: Collection[str]) -> str:
    """The option that leaves out `names`, each by its outermost module that holds none of `kept`."""
    in_use = {name[: dot.start()] for name in kept for dot in re.finditer(r"\.", name)}
    shortest = []
    for name in names:
        modules = [name[: dot.start()] for dot in re.finditer(r"\.", name)]
        shortest.append(next((module for module in modules if module not in in_use), name))
    distinct = list(dict.fromkeys(shortest))
    return f"ignore (--ignore-weights {shlex.join(distinct[:8])}{' ...' if len(distinct) > 8 else ''})"
