"""How well labels fit one reading of the columns, against another."""

import math
from collections.abc import Sequence

import numpy as np

_MOST_CELLS = 2**22


class Fit:
    """Scores `[N, C]` and labels `[N]`, whole numbers, or an even sample of the rows with labels from 0 up."""

    def __init__(self, values: np.ndarray, labels: np.ndarray) -> None:
        rows = np.flatnonzero(labels >= 0)[:: math.ceil(values.size / _MOST_CELLS)]
        self.values, self.labels = finite(values[rows]), labels[rows].astype(np.int64)
        centred = self.values - self.values.mean(0)
        self.standard = centred / np.maximum(centred.std(0), 1e-9)

    def compare(self, columns: Sequence[int], others: Sequence[int]) -> tuple[int, float]:
        """By how much label y fits `columns[y]` better than `others[y]`. A label past the end fits nothing.

        That is in rows whose top score is their label's, and in standard errors of the labels' standardised scores.
        """
        (hits, scores), (other_hits, other_scores) = self._read(columns), self._read(others)
        gains = scores - other_scores
        return hits - other_hits, round(float(gains.sum() / max(np.linalg.norm(gains), 1e-9)), 6)

    def needs(self, column: int, columns: Sequence[int], *, signs: int) -> bool:
        """Whether the labels need `column` to line up with `columns`, given how many `signs` speak against it."""
        if signs < 2 and self.labels.min() == 0 and self.labels.max() >= len(columns) - 1:
            return True
        hits, gain = self.compare(columns, [j for j in columns if j != column])
        lined_up = self.compare(columns, [])[1] > min(2, math.sqrt(len(self.labels)) / 3)
        return lined_up and (gain > 1.5 or (signs < 2 and hits > 0 and gain > -1.5))

    def intruders(self, columns: Sequence[int]) -> list[int]:
        """Neighbouring columns without which the labels fit far better, since they push the classes along."""
        kept, rows, top = np.array(columns), np.arange(len(self.labels)), int(self.labels.max())
        best: tuple[float, list[int]] = (0.0, [])
        for width in range(1, min(len(kept) - 1 - top, len(kept) - 2, 8) + 1):
            gains = self.standard[rows, kept[self.labels + width]] - self.standard[rows, kept[self.labels]]
            # Leaving out the columns from s on moves the labels from s up.
            total, squares = (np.bincount(self.labels, part)[::-1].cumsum()[::-1] for part in (gains, gains**2))
            start = int(total.argmax())
            block = list(columns[start : start + width])
            hits, _ = self.compare([j for j in columns if j not in block], columns)
            clear = total[start] > 3.5 * math.sqrt(squares[start]) and hits >= 0
            clear |= total[start] > 0 and hits >= max(3, len(rows) / 2)  # too few rows for that test
            if clear and total[start] > best[0]:
                best = (total[start], block)
        return best[1]

    def _read(self, columns: Sequence[int]) -> tuple[int, np.ndarray]:
        scores, rows = np.zeros(len(self.labels)), np.flatnonzero(self.labels < len(columns))
        if not len(rows):
            return 0, scores
        own = np.array(columns)[self.labels[rows]]
        scores[rows] = self.standard[rows, own]
        return int((self.values[rows, own] == self.values[:, columns].max(1)[rows]).sum()), scores


def finite(values: np.ndarray) -> np.ndarray:
    """Float64 `values`, with NaN and masked scores at a low number that sums and squares can bear."""
    return np.nan_to_num(values.astype(np.float64), nan=-1e4).clip(-1e4, 1e18)
