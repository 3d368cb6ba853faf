"""What reports and exports read from a calibrated gate."""

from tacp_torch.gate.auto_accept import AutoAccept
from tacp_torch.support.part import replica


def calibration_rows(gate: AutoAccept) -> int:
    return int(gate.class_rows.sum() + gate.tally[0])


def share_accepted(gate: AutoAccept) -> float:
    """Of its calibration rows."""
    return int(gate.tally[1]) / calibration_rows(gate)


def for_float16(gate: AutoAccept) -> AutoAccept:
    """A copy with the threshold that was tested for a graph in float16."""
    twin = replica(gate)
    twin.limits = gate.limits[[1, 1]]
    return twin
