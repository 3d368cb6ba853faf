"""The callback that calibrates a predictor at every validation and keeps it in the checkpoints."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tacp_torch.lightning import trainer as lightning
from tacp_torch.lightning.epochs import REMEDY, TestEpoch, ValidationEpoch
from tacp_torch.lightning.figures import check_figures, log_coverage
from tacp_torch.lightning.logits import Getter
from tacp_torch.lightning.names import check_order
from tacp_torch.lightning.reader import Reader
from tacp_torch.lightning.samplers import Recorder, record
from tacp_torch.lightning.trainer import Callback, LightningModule, Trainer
from tacp_torch.lightning.watching import watch_of
from tacp_torch.lightning.weights import CHECKPOINT_KEY, DIMENSIONS_KEY, Provenance, checksums, weights_of
from tacp_torch.metrics.bands import bands_of, head_of
from tacp_torch.monitoring.draws import draws_from_contents
from tacp_torch.ops.draws import checked_seed
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.saving.recipes import to_recipe
from tacp_torch.support.arguments import integer
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.inputs import as_head, as_rows, check_special_labels
from tacp_torch.support.warning import ConformalWarning, collected_warnings, warn

_OF_UNTRAINED_MODELS = ("chance", "shifted", "predictions", "scale", "ties", "open-gap", "large-sets", "costly-bands")
_OF_THE_TUNER = (".lr_find_", ".scale_batch_size_")  # checkpoints that it deletes after its trial runs


class ConformalCallback(Callback):
    """Calibrates `predictor` on the validation rows, logs its metrics, and stores it in the checkpoints.

    Each validation logs `accuracy`, `coverage`, `avg_size` and `cov_gap`, as `{name}/coverage` and so on; with a head
    also `cov_head`, `cov_tail` and `cov_gap_ht`; and with bands `cov_band_0` and so on, and `cov_worst_band`. For
    coverage, one half of the examples calibrates and the other is counted. `predictor` is calibrated in place on all.
    `trainer.test` logs `{name}/test_coverage` and so on.
    A checkpoint holds the predictor only if its weights are the ones that were validated. See `docs/lightning.md`.

    Args:
        name: The prefix of the metrics, and the predictor's name in a checkpoint.
        head: Bool `[K]`, for the head and tail metrics. By default the predictor's, or that of its class counts.
        calibration_loader: The validation loader that calibrates the predictor.
        ignore_index: Rows with this label are left out, as are those that the step's loss leaves out. Rows with the
            predictor's `unknown_index` count as misses, so the two must differ, except that -100 may be unknown.
        get_logits: `(module, batch, outputs) -> logits`, where `outputs` is what the step returned; or a key in
            `outputs` or the batch; or a position in `outputs`. By default they come from `outputs` or `forward`.
        get_labels: Likewise for the labels, but a position is in the batch. By default they come from `outputs`, the
            batch or the step's loss.
        get_weights, get_groups: Likewise for each row's weight and group; see `ConformalPredictor.calibrate`. They
            are read in validation, testing and prediction alike.
        predict_sets: Make `trainer.predict` return sets in place of `predict_step`'s outputs.
        class_names: Given to the predictor, and so saved with it.
        log_figure: Also log a picture of each class's coverage to TensorBoard, Weights & Biases or MLflow.

    >>> from tacp_torch import APS
    >>> ConformalCallback(ConformalPredictor(APS()), name="aps").predictor.is_calibrated
    False
    """

    log_figure = False
    _refused = False  # the last validation could not calibrate, and has said so
    _recorders: Sequence[Recorder] = ()  # in the loaders of the epoch that is under way

    def __init__(
        self,
        predictor: ConformalPredictor,
        *,
        name: str = "conformal",
        head: Sequence[bool] | Tensor | None = None,
        calibration_loader: int = 0,
        ignore_index: int | None = -100,
        get_logits: Getter | int | str | None = None,
        get_labels: Getter | int | str | None = None,
        get_weights: Getter | int | str | None = None,
        get_groups: Getter | int | str | None = None,
        predict_sets: bool = False,
        class_names: Sequence[str] | None = None,
        log_figure: bool = False,
    ) -> None:
        if not isinstance(predictor, ConformalPredictor):
            raise TypeError(f"`predictor` must be a ConformalPredictor around a score, but got {predictor!r:.60}.")
        to_recipe(predictor)  # a predictor that cannot be saved should fail now, not at the first checkpoint
        if not isinstance(name, str) or not name:
            raise ValueError(f'`name` must be a prefix for the metrics, such as "conformal", but got {name!r}.')
        if isinstance(ignore_index, bool) or not isinstance(ignore_index, int | None):
            raise TypeError(f"`ignore_index` must be one integer or None, but got {ignore_index!r}.")
        self.name, self.ignore_index, self.predict_sets, self.log_figure = name, ignore_index, predict_sets, log_figure
        self.get_logits, self.get_labels = get_logits, get_labels
        self.get_weights, self.get_groups = get_weights, get_groups
        self._provenance = Provenance(predictor)
        for what, getter in self._reader().getters.items():
            if not callable(getter) and type(getter) not in (str, int):
                expected = "a function of (module, batch, outputs), a key or a position"
                raise TypeError(f"`get_{what}` must be {expected}, but got {getter!r:.60}.")
        head = head_of(predictor, like=torch.empty(0, device="cpu")) if head is None else head
        self.head = None if head is None else as_head(head, predictor.num_classes).to("cpu", copy=True)
        self.calibration_loader = integer("calibration_loader", calibration_loader)
        if class_names is not None:
            check_order(checked_names(class_names, predictor.num_classes), predictor.class_names, "the predictor")
            predictor.class_names = class_names
        self._address = lightning.register(self._provenance)
        self._epoch: Any = None  # the validation or test that is under way
        self._warned: set[str] = set()
        self._predicted = 0

    @property
    def predictor(self) -> ConformalPredictor:
        """The very predictor that was passed in."""
        return self._provenance.predictor

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _address=lightning.register(state["_provenance"], state["_address"]))

    def setup(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        lightning.check_trainer(trainer)
        callbacks = [other for other in trainer.callbacks if isinstance(other, ConformalCallback)]
        if len({callback.name for callback in callbacks}) < len(callbacks):
            raise ValueError("Two ConformalCallbacks have the same name. Give each its own `name=`.")
        if len({id(callback.predictor) for callback in callbacks}) < len(callbacks):
            raise ValueError("Two ConformalCallbacks share a predictor, and would overwrite its thresholds. Build two.")
        if sum(callback.predict_sets for callback in callbacks) > 1:
            raise ValueError("`trainer.predict` can return only one predictor's sets. Set `predict_sets` on just one.")
        if self.log_figure and stage != "predict":
            check_figures(trainer)
        self._warned.clear()
        self._postponed: list[ConformalWarning] = []
        self._predict_reader: Reader | None = None
        lightning.wrap(trainer, save=self._around_save, load=self._around_load, predict=self._around_predict)
        lightning.wrap(trainer, loop=self._around_loop, reset=self._around_reset, results=self._around_results)

    def on_init_end(self, *args: Any, **kwargs: Any) -> None:
        lightning.check_trainer(None, "Hugging Face's `Trainer`")  # only it calls this hook

    def on_after_setup(self, *args: Any, **kwargs: Any) -> None:
        lightning.check_trainer(None, "Lightning Fabric")  # only it calls this hook

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.predictor.is_calibrated:  # tie an earlier calibration to the weights before they move
            self._provenance.mismatch(weights_of(pl_module))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._warn_once(trainer, [] if getattr(trainer, "fast_dev_run", False) else self._postponed)
        if trainer.is_global_zero and (mismatch := self._provenance.mismatch(weights_of(pl_module))):
            remedy = "Bring the promise within reach, and run" if self._refused else "Run"
            warn(f"Training has ended, but {mismatch}. {remedy} `trainer.validate` to calibrate the final weights.")

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        lightning.check_trainer(trainer)
        parts = trainer, self._provenance, self.head, self._reader
        self._epoch = TestEpoch(*parts) if trainer.testing else ValidationEpoch(self.calibration_loader, *parts)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._epoch.readers[dataloader_idx].listen(pl_module)

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        watch_of(pl_module).stop()
        self._epoch.step(batch, outputs, dataloader_idx)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch, self._epoch = self._epoch, None
        self._stop_recording()
        if epoch is None or trainer.sanity_checking:
            return
        with collected_warnings() as found:
            counts = epoch.finish()
        self._refused = epoch.refused
        found += [ConformalWarning(doubt) for reader in epoch.readers for doubt in sorted(reader.doubts)]
        self._postponed = [w for w in found if w.kind in _OF_UNTRAINED_MODELS and lightning.run_of(trainer) == "fit"]
        if epoch.summary and trainer.is_global_zero and "summary" not in self._warned:
            self._warned.add("summary")
            lightning.LOGGER.info(f"ConformalCallback {self.name!r} {epoch.summary}")
        self._warn_once(trainer, [warning for warning in found if warning not in self._postponed])
        device = trainer.strategy.root_device
        for loader, count in counts.items():
            start, end = f"{self.name}/{'test_' * trainer.testing}", f"/dataloader_idx_{loader}" if loader else ""
            metrics = count.metrics(self.predictor.alpha, self.head, bands_of(self.predictor, count.total))
            lightning.log(trainer, {f"{start}{name}{end}": value.to(device) for name, value in metrics.items()})
            if self.log_figure and trainer.is_global_zero:
                log_coverage(trainer, f"{start}class_coverage{end}", count, self.predictor)

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        watch_of(pl_module).stop()
        self._epoch = None
        self._stop_recording()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stop_recording()  # a resumed run may start its loaders and never read them

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        lightning.wrap(trainer, save=self._around_save)  # a spawning parent has no `setup`

    def _reader(self, batch_size: int | None = None) -> Reader:
        if self.ignore_index != -100:  # the default, which gives way to the predictor's
            check_special_labels(self.ignore_index, self.predictor.unknown_index)
        getters = {name: getattr(self, f"get_{name}", None) for name in ("logits", "labels", "weights", "groups")}
        given = {name: getter for name, getter in getters.items() if getter is not None}
        return Reader(self.predictor, given, self.ignore_index, batch_size)

    def _around_save(self, trainer: Trainer, save: Any, checkpoint: Any, filepath: Any, *args: Any, **kw: Any) -> None:
        if trainer.is_global_zero and "state_dict" in checkpoint:
            mismatch = self._provenance.mismatch(checksums(checkpoint["state_dict"]))
            if mismatch is None:
                checkpoint.setdefault(CHECKPOINT_KEY, {})[self.name] = self._provenance.pack(self.name)
                checkpoint.setdefault(DIMENSIONS_KEY, {})[self.name] = self._provenance.note["ndim"]
            elif not self._refused and not Path(str(filepath)).name.startswith(_OF_THE_TUNER):
                message = (
                    f"A checkpoint was saved without the predictor {self.name!r}, because {mismatch}. Training can "
                    "resume from it. To serve it, run `trainer.validate(model, ckpt_path=...)` and save again. If "
                    "averaging or pruning changes the weights as each epoch ends, save before that, with "
                    "`ModelCheckpoint(save_on_train_epoch_end=False)`."
                )
                self._warn_once(trainer, [ConformalWarning(message, kind="checkpoint")])
        save(checkpoint, filepath, *args, **kw)

    def _around_load(self, trainer: Trainer, load: Any, checkpoint: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        load(checkpoint, *args, **kwargs)
        packed, ndim = (checkpoint.get(key, {}).get(self.name) for key in (CHECKPOINT_KEY, DIMENSIONS_KEY))
        if packed is None or self._provenance.unpack(packed, checksums(checkpoint["state_dict"]), ndim):
            return
        if trainer.is_global_zero and lightning.run_of(trainer) != "validate":
            warn(
                f"The checkpoint's predictor {self.name!r} was not restored: it is another method than the "
                "callback's, or unreadable. Validate to calibrate anew, or pass the callback `tacp_torch.load(path)`."
            )

    def _around_loop(self, trainer: Trainer, run: Callable[[], Any]) -> Any:
        """Lightning calls no hook on a process without batches, and the others would wait for it for ever."""
        result = run()
        if lightning.evaluation_loop(trainer).skip:
            self.on_validation_epoch_start(trainer, trainer.lightning_module)
            self.on_validation_epoch_end(trainer, trainer.lightning_module)
        return result

    def _around_reset(self, trainer: Trainer, reset: Callable[[], None]) -> None:
        if not trainer.sanity_checking:
            recorders = [record(loader, limit) for loader, limit in lightning.loaders_with_limits(trainer)]
            self._recorders = [recorder for recorder in recorders if recorder is not None]
        reset()

    def _stop_recording(self) -> None:
        for recorder in self._recorders:
            recorder.remove()
        self._recorders = ()

    def _around_predict(self, trainer: Trainer, step: Callable[..., Any], batch: Any, *args: Any) -> Any:
        if not self.predict_sets:
            return step(batch, *args)
        module = trainer.lightning_module
        if self._predict_reader is None and (mismatch := self._provenance.mismatch(weights_of(module))):
            raise RuntimeError(f"Cannot predict sets, because {mismatch}. {REMEDY}")
        reader = self._predict_reader = self._predict_reader or self._reader()
        reader.listen(module)
        outputs = step(batch, *args)
        watch_of(module).stop()
        logits = reader.unlabelled(module, batch, outputs, self._provenance.note["ndim"])
        self._warn_once(trainer, map(ConformalWarning, reader.doubts))
        self._predicted += 1
        seed = checked_seed(abs(hash((torch.initial_seed(), trainer.global_rank, self._predicted))))
        values, lead = as_rows(logits, self.predictor.class_dim, self.predictor.num_classes)
        u = draws_from_contents(values, None, seed).view(lead)  # many seed their runs alike
        return self.predictor(logits, u, **reader.extras(module, batch, outputs, logits))

    def _around_results(self, trainer: Trainer, results: Callable[..., dict[str, Any]], *args: Any) -> dict[str, Any]:
        extra, note = results(*args), self._provenance.note
        if lightning.run_of(trainer) in ("fit", "validate") and self.predictor.is_calibrated:
            content = self._provenance.pack(self.name), note["weights"], note["ndim"]
            extra[f"{CHECKPOINT_KEY}/{self.name}"] = lightning.Parcel(self._address, content)
        return extra

    def _warn_once(self, trainer: Trainer, warnings: Iterable[ConformalWarning]) -> None:
        """Pass each kind of warning on once in a run, from one process."""
        for warning in warnings:
            kind = re.sub(r"\d+", "", str(warning)) if warning.kind == "other" else warning.kind
            if trainer.is_global_zero and kind not in self._warned:
                self._warned.add(kind)
                warn(warning)
