"""One pass over the validation or test loaders. All that it gathers ends with it, so nothing carries over."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from tacp_torch.engine.fitting.shards import Shard, from_all_ranks
from tacp_torch.lightning.logits import SUPPLY_LOGITS
from tacp_torch.lightning.measuring import Collector, Counts, Numbered, count_batch, count_unseen
from tacp_torch.lightning.names import compare_with_data
from tacp_torch.lightning.omissions import Omissions, warn_of_unseen_groups
from tacp_torch.lightning.reader import Reader, Step
from tacp_torch.lightning.repeats import Repeats, plan_of
from tacp_torch.lightning.trainer import Trainer, evaluation_loaders, resumes_midway, run_of
from tacp_torch.lightning.weights import Checksums, Provenance, first_change, weights_of
from tacp_torch.support.inputs import as_head
from tacp_torch.support.warning import OutOfReachError, warn

REMEDY = (
    "Run `trainer.validate` on these weights first, or give the `ckpt_path` of validated ones to a Trainer without "
    "WeightAveraging, which would restore the unaveraged weights."
)
_HELD_BYTES = 2**28


def _repeats_of(trainer: Trainer, groups: list[list[Any]]) -> dict[int, Repeats]:
    """For each loader whose sampler is being recorded. Every process must call this."""
    if trainer.sanity_checking:
        return {}
    own = {loader: plan for loader, loaders in enumerate(groups) if (plan := plan_of(loaders)) is not None}
    gathered = from_all_ranks(own, trainer.world_size)
    repeats = {}
    for loader in own:
        repeats[loader] = Repeats(groups[loader], [plans.get(loader) for plans in gathered], trainer.global_rank)
    return repeats


def _by_row(flags: Tensor, kept: Tensor) -> Tensor:
    """The examples' `flags`, in the shape of their rows `kept`."""
    return flags.to(kept.device, non_blocking=True).view(-1, *[1] * (kept.ndim - 1)).expand_as(kept)


class Epoch:
    """Turns steps into numbered rows, and notes the weights that made them."""

    def __init__(self, trainer: Trainer, provenance: Provenance, head: Tensor | None, reader: Callable[..., Reader]):
        self.trainer, self.provenance, self.predictor, self.head = trainer, provenance, provenance.predictor, head
        groups = evaluation_loaders(trainer)
        self.repeats = _repeats_of(trainer, groups)
        # A shard that is given no loader numbers rows as they come, and leaves the repeats to `self.repeats`.
        dealers = [[] if loader in self.repeats else loaders for loader, loaders in enumerate(groups)]
        self.shards = [Shard(loaders, trainer.global_rank, trainer.world_size) for loaders in dealers]
        self.readers = [reader(getattr(loaders[0], "batch_size", None)) for loaders in groups]
        self.omissions = [Omissions(trainer, loaders) for loaders in groups]
        self._loaders = [loader for loaders in groups for loader in loaders]
        self.weights: Checksums | None = None
        self.summary = ""  # what was read, once the epoch is finished
        self.refused = False  # the rows could not calibrate, and a warning has said why
        self.classes: int | None = self.predictor.calibration.built_for
        self._held: list[tuple[int, Step]] = []

    def step(self, batch: Any, outputs: Any, loader: int) -> None:
        """Which rows count cannot be told without waiting for the device, so with checks off later steps are held."""
        step = self.readers[loader].take(self.trainer.lightning_module, batch, outputs)
        if self.predictor.validate_args or self.readers[loader].ndim is None:
            return self._read(batch, step, loader)
        self._held.append((loader, tree_map_only(Tensor, Tensor.clone, step)))  # a model may reuse its outputs' memory
        if len(self._held) * sum(leaf.nbytes for leaf in tree_leaves(step) if isinstance(leaf, Tensor)) > _HELD_BYTES:
            self._read_held()

    def _read_held(self) -> None:
        for loader, step in self._held:
            self._read(None, step, loader)
        self._held.clear()

    def _read(self, batch: Any, step: Step, loader: int) -> None:
        values, columns, kept = self.readers[loader].read(self.trainer.lightning_module, batch, step, self.classes)
        self.classes = values.shape[-1]
        if self.head is not None:
            as_head(self.head, self.classes)
        self.omissions[loader].ignored += (~kept).sum()
        if loader in self.repeats:
            is_first, is_fair = (_by_row(flags, kept) for flags in self.repeats[loader].next_batch(len(kept)))
            kept, columns["fair"] = kept & is_first, is_fair
        chosen, ids = self.shards[loader].number(values, columns["labels"], kept)
        columns = {name: column.flatten()[chosen] for name, column in columns.items()}
        self._add(Numbered(values[chosen], ids, **columns), loader)

    def _add(self, rows: Numbered, loader: int) -> None:
        raise NotImplementedError

    def _look_over_loaders(self, kind: str) -> None:
        """Every process must call this."""
        for omissions in self.omissions:
            omissions.join()
        for own in self._loaders:
            compare_with_data(self.predictor.class_names, own)
        for loader, repeats in self.repeats.items():
            name = f"{kind} loader {loader}" if len(self.shards) > 1 else f"the {kind} loader"
            if (finding := repeats.finding(name)) is not None:
                warn(finding)

    def _summarise(self, loader: int, rows: int, hits: int, unknown: int) -> None:
        reader, kind = self.readers[loader], "logits" if self.predictor.inputs == "logits" else "probabilities"
        missed = f" The {unknown:,} rows of unknown classes count as misses." * (unknown > 0)
        self.summary = (
            f"read {rows:,} rows{' (those that the loss scores)' * reader.left_out} of {kind} for "
            f"{self.predictor.num_classes} classes, with a top-1 accuracy of {hits / rows:.1%}. The {kind} came from "
            f"{reader.source}, and the labels from {reader.label_source}.{missed}"
        )
        self.summary += self.omissions[loader].in_words()
        if loader in self.repeats:
            self.summary += self.repeats[loader].in_words()


class ValidationEpoch(Epoch):
    """Calibrates the predictor on the loader `source`, and measures the method on rows that set no threshold."""

    def __init__(self, source: int, *args: Any) -> None:
        super().__init__(*args)
        if self.readers and source >= len(self.readers):
            raise ValueError(
                f"`calibration_loader` is {source}, but the validation loaders are numbered 0 to "
                f"{len(self.readers) - 1}. Add the calibration loader to the list that `val_dataloader` returns."
            )
        self.source, self.partial = source, resumes_midway(self.trainer)
        self.collectors = [Collector(self.predictor) for _ in self.shards]

    def _add(self, rows: Numbered, loader: int) -> None:
        self.collectors[loader].add(rows)
        if self.weights is None and not self.trainer.sanity_checking:  # only here are averaged weights sure to be in
            self.weights = weights_of(self.trainer.lightning_module)

    def finish(self) -> dict[int, Counts]:
        """Each loader's counts. Every process must call this."""
        self._read_held()
        self._look_over_loaders("validation")
        ndim, scaling = self._merge(), None
        loaders = {loader: collector for loader, collector in enumerate(self.collectors) if collector.accumulator.count}
        if self.partial:
            warn(
                "The run resumed in the middle of a validation, which Lightning cuts short. Its metrics are of a part "
                "of the rows, and the predictor is calibrated at the next validation."
            )
        elif self.source not in loaders:
            warn("The validation epoch had no labelled rows to calibrate on. Check the loader and `ignore_index`.")
        else:
            self._calibrate(loaders[self.source], ndim)
            scaling = loaders[self.source].data.scaling  # its rows set no threshold, so any loader may use it
        counts = {0: loaders[0].count_held_out(scaling, in_reach=not self.refused)} if 0 in loaders else {}
        for loader in sorted(loaders.keys() - {0, self.source}):
            if self.refused:  # a monitor must find its metric, and must not prefer this epoch
                counts[loader] = loaders[loader].count_held_out(scaling, in_reach=False)
            elif self.weights is not None and self.provenance.mismatch(self.weights) is None:
                counts[loader] = loaders[loader].count_all()
                warn_of_unseen_groups(int(count_unseen(self.predictor, loaders[loader].data.groups)))
        return counts

    def _calibrate(self, rows: Collector, ndim: int | None) -> None:
        is_trial = getattr(self.trainer, "fast_dev_run", False)  # whose few rows may not even fit a scaling
        try:
            rows.calibrate()
        except ValueError as error:
            if not is_trial and not (isinstance(error, OutOfReachError) and run_of(self.trainer) == "fit"):
                raise
            self.refused = True
            return warn(str(error), "Training goes on, but such epochs save no predictor.", kind="out-of-reach")
        self.provenance.record(self.weights or {}, ndim)
        data, highest = rows.data, int(rows.data.labels.max())
        unknown = 0 if data.unknown is None else int(data.unknown.sum())
        self._summarise(self.source, rows.accumulator.count, int(rows.hits), unknown)
        if not is_trial:
            self.omissions[self.source].warn_if_sorted(data.labels)
        told = self.head is not None or "logits" in self.readers[0].getters or self.predictor.calibration.built_for
        if not told and 2 * (highest + 1) <= data.num_classes:
            warn(
                f"The logits have {data.num_classes} columns, but no label is above {highest}. Either they are "
                f"features, or the validation rows are no fair sample of the classes. {SUPPLY_LOGITS}"
            )

    def _merge(self) -> int | None:
        """Take in what all processes have gathered, and give the number of the logits' dimensions."""
        for shard, collector in zip(self.shards, self.collectors, strict=True):
            shard.compare()
            collector.join(shard, self.trainer.strategy.root_device)
        own = self.weights, self.partial, self.readers[self.source].ndim if self.readers else None
        weights, partial, ndims = zip(*from_all_ranks(own, self.trainer.world_size), strict=True)
        found = [checksums for checksums in weights if checksums is not None]
        self.weights, self.partial = found[0] if found else None, any(partial)
        if name := next(filter(None, (first_change(found[0], other) for other in found[1:])), None):
            warn(
                f"The processes validated different weights (`{name}` differs), so the thresholds belong to a "
                "mixture of models. Before serving, run `trainer.validate(model, ckpt_path=...)` and save again."
            )
        return next(filter(None, ndims), None)


class TestEpoch(Epoch):
    """Measures the stored thresholds, if they belong to the weights under test."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.counts: dict[int, Counts] = {}
        self.unseen: Tensor | int = 0  # rows of groups that had no calibration rows
        self.mismatch: str | None = None
        self.classes = self.predictor.num_classes

    def step(self, batch: Any, outputs: Any, loader: int) -> None:
        if self.weights is None:
            self.weights = weights_of(self.trainer.lightning_module)
            self.mismatch = self.provenance.mismatch(self.weights)
        if not self.mismatch:
            super().step(batch, outputs, loader)

    def _add(self, rows: Numbered, loader: int) -> None:
        if rows.fair is not None:
            rows = rows.select(rows.fair)
        if len(rows.labels):
            self.counts[loader] = count_batch(self.predictor, rows).plus(self.counts.get(loader))
            self.unseen = self.unseen + count_unseen(self.predictor, rows.groups)

    def finish(self) -> dict[int, Counts]:
        self._read_held()
        self._look_over_loaders("test")
        own = {loader: [field.cpu() for field in counts] for loader, counts in self.counts.items()}
        totals: dict[int, Counts] = {}
        for mismatch, counts in from_all_ranks((self.mismatch, own), self.trainer.world_size):
            if mismatch:
                warn(f"No conformal test metrics were logged, because {mismatch}. {REMEDY}")
                return {}
            for loader, fields in counts.items():
                totals[loader] = Counts(*fields).plus(totals.get(loader))
        warn_of_unseen_groups(sum(from_all_ranks(int(self.unseen), self.trainer.world_size)))
        if 0 in totals:
            self._summarise(0, int(totals[0].rows), int(totals[0].hits), int(totals[0].total[-1]))
        return totals
