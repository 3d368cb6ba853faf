"""Whether a gate and a predictor can be given the same rows."""

from tacp_torch.gate.auto_accept import AutoAccept
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.headings import check_one_order, names_among
from tacp_torch.support.messages import ConformalError

_KINDS = {"logits": "logits", "probs": "probabilities"}


def check_pair(gate: AutoAccept, predictor: ConformalPredictor) -> None:
    """Both must be calibrated."""
    remedy = "Calibrate both on the same outputs of one model."
    if gate.num_classes != predictor.num_classes:
        cause = f"The gate has {gate.num_classes} classes, but the predictor has {predictor.num_classes}."
        raise ConformalError(cause, remedy, kind="another-model")
    if gate.inputs != predictor.inputs:
        cause = f"The gate takes {_KINDS[gate.inputs]}, but the predictor takes {_KINDS[predictor.inputs]}."
        raise ConformalError(cause, remedy, kind="another-model")
    own = gate.class_names or names_among(gate.notes.headings)
    other = predictor.class_names or names_among(predictor.calibration.notes.headings)
    check_one_order({"the gate": own, "the predictor": other})
