"""Conformal prediction inside a Lightning `Trainer`. Importing this package loads Lightning."""

from tacp_torch.lightning.callback import ConformalCallback

__all__ = ["ConformalCallback"]
