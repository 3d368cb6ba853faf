"""Calibrating as users meet it: fit, and then, unless checks are off, warn of what the diagnostics find."""

from torch import Tensor

from tacp_torch.engine.diagnostics.diagnose import diagnose, findings_in_rows, shortages
from tacp_torch.engine.diagnostics.repeats import repeated_rows
from tacp_torch.engine.diagnostics.spent_rows import spent_rows_calibrate
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.fit import fit, fit_thresholds
from tacp_torch.engine.fitting.resuming import resume
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.support.warning import Troubles, warn


def calibrate(method: Method, data: CalibrationScores, mask: Tensor) -> Calibration:
    """One trial for each `mask[t]`."""
    troubles = Troubles()
    calibration = fit(method, data, mask, troubles)
    if method.validate_args:
        for finding in diagnose(calibration, data, mask, troubles):
            warn(finding)
    return calibration


def at_another_alpha(method: Method, earlier: Calibration) -> Calibration:
    """On the rows and under the tuned values of `earlier`, at the alpha of `method`."""
    troubles = Troubles()
    calibration = fit_thresholds(method, earlier, troubles)
    if method.validate_args:
        for finding in shortages(calibration, troubles):
            warn(finding)
    return calibration


def with_more_rows(method: Method, earlier: Calibration, data: CalibrationScores, window: int | None) -> Calibration:
    """On the rows of `earlier` and of `data`, or the `window` youngest, under the tuned values of `earlier`."""
    troubles = Troubles()
    calibration = resume(method, earlier, data, window, troubles)
    if method.validate_args:
        findings = [repeated_rows(earlier.kept, data), *findings_in_rows(calibration, data)]
        findings.append(spent_rows_calibrate(data, None, method.are_probs))
        for finding in filter(None, [*findings, *shortages(calibration, troubles)]):
            warn(finding)
    return calibration
