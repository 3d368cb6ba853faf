"""Export to ONNX: `graph` builds the graph, `checking` compares it with eager mode, and `files` writes it.

`dimensions` reads which sizes are to be free, `shapes` finds which are, and `resizing` makes batches of other sizes.
"""

from tacp_torch.export.files import export_onnx

__all__ = ["export_onnx"]
