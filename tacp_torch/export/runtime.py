"""Opening a graph in onnxruntime."""

from typing import Any

from tacp_torch.support.extras import require


def session_for(content: bytes) -> Any:
    """An `InferenceSession` on the CPU for the ONNX file `content`."""
    runtime = require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.log_severity_level = 4  # its errors are raised too
    try:
        return runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its own have no other base in common
        raise ValueError(
            f"onnxruntime cannot run the graph, so nothing was written: {error} Replace the operation that it names, "
            "in the model or in a part of your own. Otherwise serve it in PyTorch, or upgrade onnxruntime."
        ) from error
