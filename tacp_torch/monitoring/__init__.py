"""Audits of a deployed predictor: `coverage` tests its promises, `drift` compares its rows, and `report` tells."""

from tacp_torch.monitoring.auditing import audit
from tacp_torch.monitoring.report import Audit

__all__ = ["Audit", "audit"]
