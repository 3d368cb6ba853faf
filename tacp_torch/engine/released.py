"""Opening the pickle of a `Calibrator` that release 0.1 or 0.2 had begun to feed."""

import math
from typing import Any

from tacp_torch.engine.calibration_scores import CalibrationScores
from tacp_torch.engine.grid import Grid
from tacp_torch.engine.sample import Reservoir


def calibrator_state(state: dict[str, Any]) -> dict[str, Any]:
    old = {name.lstrip("_"): value for name, value in (vars(state["rows"]) if "rows" in state else state).items()}
    predictor, count, reservoir, batches = old["predictor"], old["count"], Reservoir(), []
    if old["store"] is not None:
        batch = old["store"].select(slice(count))._replace(num_classes=old["num_classes"])
        batches.append(_with_all_temperatures(batch, predictor.calibration.grid))
    reservoir.pieces, reservoir.rows = old["samples"], sum(len(piece.ids) for piece in old["samples"])
    return {
        **{name: old.get(name) for name in ("predictor", "seed", "num_classes", "like_probs")},
        **{"ignore_index": state.get("ignore_index"), "measures_sizes": predictor.calibration.grid.needs_sizes},
        **{"_batches": batches, "_reservoir": reservoir, "_count": count, "_seen": count},
        **{"_has_ids": old["numbered"], "_has_draws": True},  # their draws stay as they are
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
