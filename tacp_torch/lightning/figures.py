"""The picture of each class's coverage, for the loggers that take figures."""

from typing import Any

from tacp_torch.lightning.measuring import Counts
from tacp_torch.lightning.trainer import Trainer
from tacp_torch.metrics.functional import class_coverage
from tacp_torch.plots import new_figure, plot_class_coverage
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.extras import require
from tacp_torch.support.warning import warn

_WRITERS: dict[str, Any] = {
    "TensorBoardLogger": lambda to, name, figure, step: to.experiment.add_figure(name, figure, step, close=False),
    "WandbLogger": lambda to, name, figure, step: to.log_image(name, [figure], step),
    "MLFlowLogger": lambda to, name, figure, step: to.experiment.log_figure(to.run_id, figure, f"{name}/{step}.png"),
}


def check_figures(trainer: Trainer) -> None:
    """Say before any training that there will be no picture."""
    require("matplotlib", "plot")
    if trainer.is_global_zero and not _writers(trainer) and not getattr(trainer, "fast_dev_run", False):
        warn(f"`log_figure` has no effect without one of these loggers: {', '.join(_WRITERS)}.")


def log_coverage(trainer: Trainer, name: str, counts: Counts, predictor: ConformalPredictor) -> None:
    for logger, write in _writers(trainer):
        figure, (ax,) = new_figure()
        coverage = class_coverage(counts.covered[:-1], counts.total[:-1])
        plot_class_coverage(coverage, predictor.class_counts, alpha=predictor.alpha, ax=ax).set_ylim(-3, 103)
        write(logger, name, figure, trainer.global_step)


def _writers(trainer: Trainer) -> list[tuple[Any, Any]]:
    kinds = [(logger, {kind.__name__ for kind in type(logger).__mro__}) for logger in trainer.loggers]
    return [(logger, _WRITERS[name]) for logger, names in kinds for name in names & _WRITERS.keys()]
