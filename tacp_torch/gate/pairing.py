"""Whether a gate and a predictor can be given the same rows."""

from tacp_torch.gate.auto_accept import AutoAccept
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.messages import ConformalError

_KINDS = {"logits": "logits", "probs": "probabilities"}


def check_pair(gate: AutoAccept, predictor: ConformalPredictor) -> None:
    """Both must be calibrated."""
    if gate.num_classes != predictor.num_classes:
        cause = f"The gate has {gate.num_classes} classes, but the predictor has {predictor.num_classes}."
    elif gate.inputs != predictor.inputs:
        cause = f"The gate takes {_KINDS[gate.inputs]}, but the predictor takes {_KINDS[predictor.inputs]}."
    elif gate.class_names and predictor.class_names and gate.class_names != predictor.class_names:
        pairs = zip(gate.class_names, predictor.class_names, strict=True)
        own, other = next(pair for pair in pairs if pair[0] != pair[1])
        cause = f"The gate has the class {own!r} where the predictor has {other!r}."
    else:
        return
    raise ConformalError(cause, "Calibrate both on the same outputs of one model.", kind="another-model")
