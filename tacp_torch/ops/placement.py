"""Where a call runs, and what may be done there."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

SHORTCUTS = os.environ.get("TACP_SHORTCUTS", "1").strip().lower() not in ("0", "false", "no", "off")
"""If false, a CPU takes the path that a GPU takes."""


@contextmanager
def without_shortcuts() -> Iterator[None]:
    """What `TACP_SHORTCUTS=0` does, for a block."""
    global SHORTCUTS
    before, SHORTCUTS = SHORTCUTS, False
    try:
        yield
    finally:
        SHORTCUTS = before


def in_graph() -> bool:
    """Whether this call is being compiled, exported, traced or vectorised by `torch.vmap`."""
    return torch.compiler.is_compiling() or torch._C._is_tracing() or torch._C._are_functorch_transforms_active()


def in_export() -> bool:
    """Whether the graph is being made for another runtime, which may lower its precision."""
    # In PyTorch 2.8, `is_exporting` is also true under `torch.compile`, but the flag behind it is not.
    exporting = torch.compiler.is_exporting() and getattr(torch.compiler, "_is_exporting_flag", True)
    return exporting or torch.jit.is_tracing()


def sorts_slowly(tensor: Tensor) -> bool:
    """Whether a graph is being made that will sort slowly, or like TensorRT no more than 3,840 entries."""
    return in_export() or (torch.compiler.is_compiling() and tensor.is_cpu)


def on_host(tensor: Tensor) -> bool:
    """Whether the values of `tensor` can be read at no cost, so that a shortcut may look at them."""
    return SHORTCUTS and not in_graph() and type(tensor) is Tensor and tensor.is_cpu


def can_check(tensor: Tensor) -> bool:
    """Whether the values of `tensor` can be read at all, if need be by waiting for its device."""
    return not in_graph() and not (tensor.is_cuda and _is_capturing())


def _is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def may_read(tensor: Tensor, may_wait: bool) -> bool:
    """Whether to read values in order to skip work: if that is free, or if the caller waits for the device anyway."""
    return on_host(tensor) or (may_wait and can_check(tensor) and type(tensor) is Tensor and not tensor.is_meta)


def stamp(tensor: Tensor) -> tuple[int, int] | None:
    """What changes when `tensor` is written to or given other memory."""
    return (tensor.data_ptr(), tensor._version) if type(tensor) is Tensor and not tensor.is_inference() else None


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`like.new_tensor(values)`, but without waiting for a GPU to finish its queue."""
    return torch.tensor(values, dtype=dtype or like.dtype, device="cpu").to(like.device, non_blocking=like.is_cuda)


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """A block in which autocast leaves tensors on the device of `like` alone."""
    kind = like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def for_collectives(data: torch.device | None) -> AbstractContextManager[Any]:
    """A block in which `torch.distributed` can send Python objects, for a process whose `data` are on that device.

    NCCL sends them through the current CUDA device. Unless the user has set it, that is the first on every process,
    which fails or hangs.
    """
    backends = torch.distributed.get_backend_config()  # such as "cpu:gloo,cuda:nccl"
    if "cpu:" in backends or "cuda:" not in backends:  # they go through the CPU if they can
        return nullcontext()
    return torch.cuda.device(_own_gpu(data))


def _own_gpu(data: torch.device | None) -> torch.device | int:
    bound = getattr(torch.distributed.group.WORLD, "bound_device_id", None)  # by `init_process_group(device_id=)`
    if bound is not None:
        return bound
    if data is not None and data.type == "cuda":
        return data
    current, local_rank = torch.cuda.current_device(), int(os.environ.get("LOCAL_RANK", "0"))
    looks_unset = current == 0 and not torch.cuda.memory_allocated(0)
    return local_rank if looks_unset and local_rank < torch.cuda.device_count() else current


def widest_float(like: Tensor) -> torch.dtype:
    return torch.float32 if like.is_mps else torch.float64


def alike(keys: Tensor) -> list[Tensor]:
    """The numbers of the rows of `keys` `[T, P]`, grouped by equal rows. This waits for the device."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for number, key in enumerate(keys.tolist()):
        groups.setdefault(tuple(key), []).append(number)
    return [constant(numbers, keys, torch.long) for numbers in groups.values()]


def where_any(flags: Tensor) -> Tensor | slice:
    """The columns of `flags` `[T, K]` that are ever true; or all of them, if that cannot be read for free."""
    return flags.any(0).nonzero()[:, 0] if on_host(flags) else slice(None)
