"""The pickled state of a `Calibrator`, which is flat, and how those of releases 0.1 and 0.2 become one."""

import math
from typing import Any

from tacp_torch.engine.fitting.accumulator import Accumulator
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.sample import Reservoir
from tacp_torch.engine.grid import Grid

_KEYS = {
    "seed": "seed",
    "num_classes": "num_classes",
    "measures_sizes": "measures_sizes",
    "like_probs": "like_probs",
    "batches": "_batches",
    "reservoir": "_reservoir",
    "count": "_count",
    "has_ids": "_has_ids",
    "has_draws": "_has_draws",
    "earlier_rows": "_earlier_rows",
}
"""The key in a pickle for each attribute of an `Accumulator`."""


def accumulator_state(rows: Accumulator) -> dict[str, Any]:
    return {key: getattr(rows, name) for name, key in _KEYS.items()}


def split_state(state: dict[str, Any]) -> tuple[Accumulator, dict[str, Any]]:
    """The accumulator in a calibrator's `state`, and the rest of that."""
    rows = Accumulator.__new__(Accumulator)
    vars(rows).update({name: state[key] for name, key in _KEYS.items() if key in state})
    return rows, {key: value for key, value in state.items() if key not in _KEYS.values()}


def from_early_release(state: dict[str, Any]) -> dict[str, Any]:
    attributes = vars(state["rows"]) if "rows" in state else state  # of 0.2, or of 0.1
    old = {name.lstrip("_"): value for name, value in attributes.items()}
    predictor, count = old["predictor"], old["count"]
    grid, batches, reservoir = predictor.calibration.grid, [], Reservoir()
    if old["store"] is not None:
        batch = old["store"].select(slice(count))._replace(num_classes=old["num_classes"])
        batches.append(_with_all_temperatures(batch, grid))
    reservoir.pieces, reservoir.rows = old["samples"], sum(len(piece.ids) for piece in old["samples"])
    return {
        "predictor": predictor,
        "ignore_index": state.get("ignore_index"),
        "seed": old.get("seed"),
        "num_classes": old.get("num_classes"),
        "like_probs": old.get("like_probs"),
        "measures_sizes": grid.needs_sizes,
        "_batches": batches,
        "_reservoir": reservoir,
        "_count": count,
        "_seen": count,
        "_has_ids": old["numbered"],
        "_has_draws": True,  # their draws stay as they are
    }


def _with_all_temperatures(batch: CalibrationScores, grid: Grid) -> CalibrationScores:
    """The default search went from 0.25 to 8. These rows have no scores beyond, so there they get a hopeless loss."""
    if batch.losses.shape[1] in (0, len(grid.temperatures)):
        return batch
    scores = batch.scores.new_full((len(batch.ids), len(grid.score_settings)), math.inf)
    losses = batch.losses.new_full((len(batch.ids), len(grid.temperatures)), 1e20)
    scores[:, [0.25 <= setting[0] <= 8 for setting in grid.score_settings]] = batch.scores
    losses[:, [0.25 <= temperature <= 8 for temperature in grid.temperatures]] = batch.losses
    return batch._replace(scores=scores, losses=losses)
