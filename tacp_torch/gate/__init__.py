"""Accepting confident rows with a guarantee: `odds` measures rows, `thresholds` chooses, and `deciding` serves."""

from tacp_torch.gate.auto_accept import AutoAccept

__all__ = ["AutoAccept"]
