"""A slope and an offset for each class's logit, and the fit that finds them."""

from tacp_torch.scaling.module import ClassScaling, rescaled

__all__ = ["ClassScaling", "rescaled"]
