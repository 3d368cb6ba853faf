"""Export to ONNX: `graph` builds the graph, `checking` compares it with eager mode, and `files` writes it."""

from tacp_torch.export.files import export_onnx

__all__ = ["export_onnx"]
