"""New rows that a calibration has had before, as when one file is used to resume twice."""

import torch

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.rules.kept_scores import KeptScores
from tacp_torch.support.warning import ConformalWarning

_LEAST_ROWS = 30
_LEAST_ERRORS = 5  # sorted labels that a model gets all right are alike in any two files


def repeated_rows(old: KeptScores, new: CalibrationScores) -> ConformalWarning | None:
    """`new` starts as the rows of one of the ages in `old` do. Labels and ranks tell, since scores may have draws."""
    starts = [0] if old.ages is None else [0, *(old.ages.diff().nonzero()[:, 0] + 1).tolist()]
    for start, end in zip(starts, [*starts[1:], len(old.labels)], strict=True):
        rows = min(end - start, len(new.labels))
        labels, ranks = old.labels[start : start + rows], old.ranks[start : start + rows]
        if rows < _LEAST_ROWS or not torch.equal(labels, new.labels[:rows]):
            continue
        if (ranks == new.ranks[:rows]).float().mean() > 0.99 and (ranks > 1).sum() >= _LEAST_ERRORS:
            return ConformalWarning(
                f"The first {rows} new rows seem to be rows that the predictor already keeps, so they count twice.",
                "Resume with new rows only, or calibrate afresh on all of them.",
                kind="repeated-rows",
            )
    return None
