"""A calibration's bands of classes as a table, for `band_summary()` and `tacp inspect`."""

import math
from typing import Any

from tacp_torch.engine.promises import bands_of, calibration_rows, promises_of
from tacp_torch.support.text import aligned, span

_ENDLESS = 1e29  # a stored λ above this stands for +∞


def band_table(predictor: Any) -> str | None:
    """A line for each band, within each group of rows. It is None without bands, and for a batch of trials."""
    bands, ids = bands_of(predictor), predictor.group_ids
    if bands is None or predictor.thresholds.ndim > (1 if ids is None else 2):
        return None
    rows = calibration_rows(predictor)[:, :-1]
    thresholds = predictor.thresholds.cpu().numpy().reshape(rows.shape)
    lam = predictor.calibration.state_dict().get("lam")
    if lam is not None:
        lam = lam.masked_fill(lam > _ENDLESS, math.inf).cpu().numpy().reshape(rows.shape)
    levels = [1 - own.alpha for own in promises_of(predictor) if own.scope in ("each band", "each class")]

    lines = []
    for group in range(len(rows)):
        for band, name in enumerate(bands.names):
            members = bands.of_class == band
            line = {} if ids is None else {"Group": str(int(ids[group]))}
            line |= {"": name, "Classes": f"{members.sum():,}", "Rows": f"{int(rows[group, members].sum()):,}"}
            line["Promised"] = f"{100 * levels[0]:.6g}%" if levels else "nothing"
            line["Threshold"] = span(thresholds[group, members].tolist())
            lines.append(line if lam is None else line | {"lam": span(lam[group, members].tolist())})
    headings = list(lines[0])
    return "\n".join(aligned([headings, *(list(line.values()) for line in lines)], [bool(name) for name in headings]))
