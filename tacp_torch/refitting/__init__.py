"""A better last layer for rare classes, from their mean features and their descriptions."""

from tacp_torch.refitting.head import refit_head
from tacp_torch.refitting.taxonomy import taxonomy_descriptions

__all__ = ["refit_head", "taxonomy_descriptions"]
