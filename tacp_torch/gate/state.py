"""A gate's calibration as tensors, and the checks that a `state_dict` passes before any of it is taken."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

FIELDS = ("limits", "class_rows", "tally", "promises")
"""
limits: Float32 `[2]`, the threshold and that of a graph in float16. Like the next two, it is empty until calibration.
class_rows: Int64 `[K]`, the calibration rows of each class.
tally: Int64 `[2]`, the calibration rows of unknown classes, and those that the gate accepts.
promises: The arguments that the thresholds depend on, as the bytes of their JSON.
"""
_DTYPES = (torch.float32, torch.long, torch.long, torch.uint8)


def empty_state(promises: Mapping[str, Any], device: torch.device | None = None) -> dict[str, Tensor]:
    state = {name: torch.empty(0, dtype=dtype, device=device) for name, dtype in zip(FIELDS, _DTYPES, strict=True)}
    return state | {"promises": torch.tensor(list(json.dumps(promises).encode()), dtype=torch.uint8, device=device)}


def check_state(state: Mapping[str, Any], promises: Mapping[str, Any], num_classes: int | None) -> None:
    """Refuse a `state` that is partial, converted, or of a gate with other `promises` or classes."""
    if missing := [name for name in FIELDS if not isinstance(state.get(name), Tensor)]:
        raise RuntimeError(f"The gate's state lacks the tensors {missing}. Load all of it, or none.")
    for name, dtype in zip(FIELDS, _DTYPES, strict=True):
        if state[name].dtype != dtype:
            raise RuntimeError(
                f"The gate's state was converted to {state[name].dtype}, and a rounded threshold voids the "
                "guarantee. Convert only the model's weights, or calibrate again."
            )
    classes = state["class_rows"].numel()
    shapes = {state["limits"].shape, state["tally"].shape}
    try:
        theirs = dict(json.loads(bytes(state["promises"].tolist())))
    except (ValueError, TypeError):
        theirs = {}
    if not theirs or shapes != {(2 if classes else 0,)}:
        raise RuntimeError("The gate's state is damaged, as by averaging it with others. Calibrate again.")
    for name in {**promises, **theirs}:
        there, here = theirs.get(name), promises.get(name)
        if there == here:
            continue
        difference = "`groups` differs" if name == "groups" else f"`{name}` is {there} there and {here} here"
        raise RuntimeError(
            f"The state belongs to another gate ({difference}), so its threshold would be wrong here. Build this "
            "gate with the same arguments, or use `gate.save` and `tacp_torch.load`, which keep them."
        )
    if classes and num_classes not in (None, classes):
        raise RuntimeError(
            f"The state was calibrated for {classes} classes, but this gate has {num_classes}. Load it into a fresh "
            "gate built for those classes."
        )
