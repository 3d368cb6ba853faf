"""Simulated logits for `tacp check`, and the sets that the CPU gives them in float64."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import tacp_torch as tacp
from tacp_torch.predictor import ConformalPredictor

TRIALS = 3
_ROUNDING = 1e-4  # a score this near its threshold, in proportion, may fall on either side of it in float32
_TIE = 1e-14  # but one this near is the threshold's own score, and must stay in the set


class Mismatch(Exception):
    """The device's answer is not the CPU's."""


class Simulated(NamedTuple):
    logits: Tensor  # float32 [N, K]
    labels: Tensor  # [N]
    u: Tensor  # [N]
    counts: list[float]

    def to(self, device: torch.device) -> "Simulated":
        return Simulated(self.logits.to(device), self.labels.to(device), self.u.to(device), self.counts)


def simulate(rows: int, classes: int, *, ties: bool = False) -> Simulated:
    """A long-tailed classifier's outputs, on the CPU. With `ties`, logits are whole numbers and rows come in fours."""
    random = np.random.RandomState(0)  # whose numbers no version of NumPy changes
    counts = np.geomspace(1000, 10, classes).round()
    labels = random.choice(classes, rows, p=counts / counts.sum())
    logits = 2.5 * random.randn(rows, classes) + np.log(counts)
    logits[np.arange(rows), labels] += 6
    u = random.rand(rows)
    if ties:
        repeated = np.arange(rows) // 4
        logits, labels, u = logits.round()[repeated], labels[repeated], u[repeated]
    return Simulated(
        torch.from_numpy(logits).float(), torch.from_numpy(labels), torch.from_numpy(u).float(), counts.tolist()
    )


def methods(counts: list[float]) -> dict[str, ConformalPredictor]:
    """Every score, both penalties, and a quantile of each kind."""
    bands = tacp.frequency_bands(counts, 3)
    return {
        "LAC": ConformalPredictor(tacp.LAC()),
        "APS": ConformalPredictor(tacp.APS()),
        "RAPS": ConformalPredictor(tacp.RAPS()),
        "TopK": ConformalPredictor(tacp.TopK()),
        "SAPS, PartitionWise": ConformalPredictor(tacp.SAPS(), quantile=tacp.PartitionWise(bands)),
        "Margin, Classwise": ConformalPredictor(tacp.Margin(), quantile=tacp.Classwise()),
        "APS, RC3P": ConformalPredictor(tacp.APS(), quantile=tacp.RC3P()),
        "APS, TailAware": ConformalPredictor(tacp.APS(), quantile=tacp.TailAware(counts)),
        "APS, tuned TACP": ConformalPredictor(tacp.APS(), tacp.TACP(counts)),
        "LAC, tuned sTACP": ConformalPredictor(tacp.LAC(), tacp.SoftTACP(counts)),
        "for_long_tail": tacp.for_long_tail(counts, bands=3),
    }


class Case:
    """Simulated rows on a device, and for each method the labels that its sets must hold and those that they may.

    Sets are checked on all rows, calibration's too, so that some scores tie with their thresholds.
    """

    def __init__(self, device: torch.device, *, rows: int, classes: int, ties: bool = False) -> None:
        data = simulate(rows, classes, ties=ties)
        self.device, self.data = device, data.to(device)
        self._labels, self._splits = data.labels, tacp.random_splits(rows, trials=TRIALS)
        self._bounds = {name: _bounds(method, data, self._splits) for name, method in methods(data.counts).items()}

    def calibrated(self, dtype: torch.dtype = torch.float32) -> dict[str, ConformalPredictor]:
        """Each method, calibrated on the device with the first trial's rows."""
        logits, labels, u, counts = self.data
        rows = self._splits[0].to(self.device)
        return {
            name: method.calibrate(logits[rows].to(dtype), labels[rows], u=u[rows])
            for name, method in methods(counts).items()
        }

    def compare_sets(self, found: dict[str, Tensor]) -> None:
        """Raise a `Mismatch` unless the sets `[N, K]` of the `calibrated` methods are the CPU's."""
        faults = []
        for name, sets in found.items():
            must, may = (bound[0] for bound in self._bounds[name])
            lost, added = int((must & ~sets.cpu()).sum()), int((sets.cpu() & ~may).sum())
            if lost or added:
                faults.append(f"{name} loses {lost:,} labels and adds {added:,}")
        if faults:
            raise Mismatch("; ".join(faults))

    def compare_trials(self, found: dict[str, tacp.TrialResult]) -> None:
        """Raise a `Mismatch` unless each trial covers as many rows of each class, with as many labels, as the CPU's."""
        faults = []
        for name, result in found.items():
            least, most = (self._counted(bound) for bound in self._bounds[name])
            rows_by_size = result.by_size.cpu().long().sum(-1)  # [T, K + 1]
            labels_in_sets = (rows_by_size * torch.arange(rows_by_size.shape[1], device="cpu")).sum(1, keepdim=True)
            counted = torch.cat([result.by_class.cpu().long()[..., 1], labels_in_sets], 1)
            if wrong := int(((counted < least) | (counted > most)).any(1).sum()):
                faults.append(f"{name} differs in {wrong} of {TRIALS} trials")
        if faults:
            raise Mismatch("; ".join(faults))

    def _counted(self, sets: Tensor) -> Tensor:
        """`[T, K + 1]`: the covered test rows of each class, and then the labels in all test rows' sets."""
        tested = sets & ~self._splits[..., None]
        is_true = self._labels[:, None] == torch.arange(sets.shape[-1], device="cpu")
        return torch.cat([(tested & is_true).sum(1), tested.sum((1, 2))[:, None]], 1)


def _bounds(predictor: ConformalPredictor, data: Simulated, splits: Tensor) -> tuple[Tensor, Tensor]:
    """Bool `[T, N, K]`: the sets in float64, without and with the labels that rounding decides."""
    logits, u = data.logits.double(), data.u.double()
    predictor.calibrate(logits, data.labels, u=u, mask=splits)
    sets, thresholds = predictor(logits, u), predictor.thresholds[:, None]
    distance = (predictor.scores(logits, u) - thresholds).abs()
    tolerance = _ROUNDING * (thresholds - predictor.score.offset).abs()
    doubtful = (distance > _TIE) & (distance < tolerance)
    return sets & ~doubtful, sets | doubtful
