"""Where the callback meets the `Trainer` other than through hooks. All reliance on Lightning's internals is here."""

import logging
import os
import re
import tempfile
import uuid
import warnings
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from tacp_torch.support.extras import installed

_PACKAGES = installed("lightning.pytorch", "pytorch_lightning", extra="lightning")
_REFUSED = {"FSDP", "DeepSpeed", "ModelParallel", "XLA", "XLAFSDP", "SingleDeviceXLA"}
LOGGER = logging.getLogger(f"{_PACKAGES[0].__name__}.tacp_torch")  # shown or silenced with Lightning's own messages

if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningModule, Trainer
else:  # the two packages are copies, and each `Trainer` accepts only its own `Callback`
    Callback = type("Callback", tuple(package.Callback for package in _PACKAGES), {"__module__": __name__})
    LightningModule = Trainer = Any


def check_trainer(trainer: Any, given: str = "") -> None:
    """Refuse another library's trainer, and a strategy whose weights cannot be checked."""
    if given or not hasattr(trainer, "fit_loop"):
        raise TypeError(
            f"ConformalCallback needs a Lightning `Trainer`, but was given to {given or type(trainer).__name__}. "
            "Remove it, and follow the recipe for that trainer in docs/recipes.md."
        )
    if _REFUSED & {kind.__name__.removesuffix("Strategy") for kind in type(trainer.strategy).__mro__}:
        raise ValueError(
            f"ConformalCallback works on one CPU or GPU and under DDP, but the strategy is "
            f"{type(trainer.strategy).__name__}. Train without it, and calibrate in a `trainer.validate` of its own."
        )


class Around:
    """Stands in for a method of one object, and calls `handler(trainer, method, ...)`. Unlike a closure it pickles."""

    def __init__(self, trainer: Any, owner: object, name: str, handler: Any) -> None:
        self.trainer, self.owner, self.name, self.handler = trainer, owner, name, handler
        self.inner = vars(owner).get(name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        method = self.inner or partial(getattr(type(self.owner), self.name), self.owner)
        if self.handler.__self__ not in self.trainer.callbacks:
            return method(*args, **kwargs)
        return self.handler(self.trainer, method, *args, **kwargs)


def wrap(trainer: Trainer, **handlers: Callable[..., Any]) -> None:
    """Route what no hook reaches through `handlers`, methods of a callback, for as long as `trainer` has it."""
    strategy = trainer.strategy
    places = {
        # The checkpoint hooks skip weights-only files, and may run before the weights are averaged.
        "save": (strategy, "save_checkpoint"),
        "load": (strategy, "load_model_state_dict"),
        "predict": (strategy, "predict_step"),  # no hook can replace its output
        "loop": (evaluation_loop(trainer) if trainer.world_size > 1 else None, "run"),
        "reset": (evaluation_loop(trainer), "reset"),  # which starts the loaders, before any hook
        "results": (strategy.launcher, "get_extra_results"),  # what a spawned process sends to its parent
    }
    for what, handler in handlers.items():
        owner, name = places[what]
        method = getattr(owner, name, None)
        while isinstance(method, Around) and method.handler != handler:
            method = method.inner
        if hasattr(owner, name) and not isinstance(method, Around):
            setattr(owner, name, Around(trainer, owner, name, handler))


def log(trainer: Trainer, metrics: dict[str, Tensor]) -> None:
    """Log values that all processes share already. `sync_dist` would wait for ever on a process without batches."""
    if evaluation_loop(trainer).skip:  # without batches no hook is running, so `log` would be refused
        return trainer.callback_metrics.update(metrics)
    for name in metrics if trainer.world_size > 1 else ():
        warnings.filterwarnings("ignore", re.escape(f"It is recommended to use `self.log({name!r}"))
    trainer.lightning_module.log_dict(metrics, batch_size=1, add_dataloader_idx=False)


def has_forward(module: LightningModule) -> bool:
    return all(type(module).forward is not package.LightningModule.forward for package in _PACKAGES)


def evaluation_loop(trainer: Trainer) -> Any:
    """The loop that validates or tests in the present run."""
    loops = {"fit": trainer.fit_loop.epoch_loop.val_loop, "validate": trainer.validate_loop, "test": trainer.test_loop}
    return loops.get(run_of(trainer))


def run_of(trainer: Trainer) -> str:
    """The `Trainer` method that is running: fit, validate, test or predict."""
    return trainer.state.fn.value if trainer.state.fn else ""


def evaluation_loaders(trainer: Trainer) -> list[list[Any]]:
    """For each `dataloader_idx`, the loaders that its batches come from, with Lightning's samplers in place."""
    combined = evaluation_loop(trainer)._combined_loader
    if combined is None:
        return []
    return [[loader] for loader in combined.flattened] if combined._mode == "sequential" else [combined.flattened]


def loaders_with_limits(trainer: Trainer) -> list[tuple[Any, float]]:
    """Each loader that validates or tests, and the number of its batches that will be taken."""
    loop = evaluation_loop(trainer)
    if loop._combined_loader is None:
        return []
    return list(zip(loop._combined_loader.flattened, loop.max_batches, strict=False))


def resumes_midway(trainer: Trainer) -> bool:
    """Whether the epoch that starts now is the rest of an interrupted one, which Lightning cuts short."""
    return evaluation_loop(trainer).batch_progress.current.ready > 0


_RECIPIENTS: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()


def register(recipient: object, address: str | None = None) -> str:
    """The address at which spawned copies of `recipient` reach it. A copy within one process gets its own."""
    if address is None or address in _RECIPIENTS:
        address = uuid.uuid4().hex
    _RECIPIENTS[address] = recipient
    return address


class Parcel:
    """Calls `recipient.unpack(*content)` in the process that unpickles it.

    Under `ddp_spawn` no hook runs in the parent, but the parent does unpickle the worker's results. It reads them
    only after the worker has ended, so whatever could fill the pipe has to travel in a file.
    """

    def __init__(self, address: str, content: Any) -> None:
        self.address = address
        handle, self.path = tempfile.mkstemp(prefix="tacp_torch_")
        with os.fdopen(handle, "wb") as file:
            torch.save(content, file)

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, (self.address, self.path)


def _deliver(address: str, path: str) -> None:
    try:
        if address in _RECIPIENTS and not _RECIPIENTS[address].unpack(*torch.load(path, weights_only=True)):
            raise RuntimeError("The spawned process's calibration does not fit the predictor. Load the checkpoint's.")
    finally:
        Path(path).unlink()
