"""Names that have moved. Released programs import them by their old paths, and so do old pickles."""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

_DISCARDED = "support.moved.Discarded"

MOVED = {
    "arguments": {
        "ConformalWarning": "support.warning",
        "PerClass": "support.arguments",
        "Tunable": "support.arguments",
    },
    "atomic": {"atomic_write": "support.atomic"},
    "calibration": {"Calibration": "engine.storage.buffers.Storage"},
    "description": {"Description": _DISCARDED},
    "draws": {"random_splits": "ops.draws"},
    "grid": {"Grid": _DISCARDED},
    "memory": {"memory_budget": "ops.memory"},
    "part": {"Part": "support.part", "ArrayArgument": "support.part"},
    "recipes": {"UnknownClassError": "saving.recipes", "BUILT_IN": "saving.recipes"},
    "records": {"Records": "engine.fitting.calibration_scores.CalibrationScores", "Sample": "engine.fitting.sample"},
    "results": {"TrialResult": "trials.results", "FIELDS": "trials.results"},
    "rows": {"Rows": "scores.rows"},
    "engine.accumulator": {"Accumulator": _DISCARDED},
    "engine.calibration_scores": {"CalibrationScores": "engine.fitting.calibration_scores"},
    "engine.calibrator": {"Calibrator": "calibrator"},
    "engine.sample": {"Reservoir": "engine.fitting.sample", "Sample": "engine.fitting.sample"},
    "engine.shards": {"Shard": "engine.fitting.shards"},
    "engine.records": {
        "Records": "engine.fitting.calibration_scores.CalibrationScores",
        "Sample": "engine.fitting.sample",
    },
    "engine.summary": {"BandSummary": "metrics.band_summary"},
    "scores.tables": {"Table": _DISCARDED, "RankTable": _DISCARDED},
}
"""For each old module of `tacp_torch`, the module that now holds each of its names, and any new name."""


class Discarded:
    """Stands in an old pickle for an object that is now worked out again, or of which only the attributes are read."""


def _find(module: str, name: str) -> Any:
    if name not in MOVED[module]:
        raise AttributeError(f"module 'tacp_torch.{module}' has no attribute {name!r}")
    home, _, last = MOVED[module][name].rpartition(".")
    home, name = (home, last) if last[0].isupper() else (MOVED[module][name], name)
    return getattr(importlib.import_module(f"tacp_torch.{home}"), name)


def install() -> None:
    """Make the old modules importable. Each loads a name only when asked, so that `tacp --help` needs no torch."""
    for module, names in MOVED.items():
        stand_in = sys.modules[f"tacp_torch.{module}"] = ModuleType(f"tacp_torch.{module}")
        vars(stand_in).update(__getattr__=partial(_find, module), __all__=list(names))
