"""Exporting a saved predictor, and saying how to call the graph."""

import argparse

from tacp_torch.cli.remedies import in_flags
from tacp_torch.cli.work.accepted import load_gate
from tacp_torch.cli.work.saved import load_predictor
from tacp_torch.export import export_onnx
from tacp_torch.predictor import guarantee_message

_MEANINGS = {
    "logits": "the model's logits",
    "probs": "the model's probabilities",
    "u": "a fresh uniform draw from 0 to 1 for each row; a constant voids the guarantee",
    "weights": "each row's weight, on the scale of the calibration's",
    "groups": "each row's group, one of the metadata's group_ids; any other gets the full set",
}


def run(args: argparse.Namespace) -> None:
    predictor = load_predictor(args)
    gate = load_gate(args, predictor)
    inputs = export_onnx(predictor, args.output, precision=args.precision, gate=gate, probabilities=args.probabilities)

    if args.precision == "float16":
        print(f"Wrote {args.output}, which may be converted to float16. On simulated rows, its sets hold PyTorch's.")
    else:
        print(f"Wrote {args.output}. On simulated rows, onnxruntime gives the same sets as PyTorch.")
    for name, kind in inputs.items():
        print(f"Input {name}, {kind}: {_MEANINGS[name]}.")
    print(f"Output sets, bool [batch, {predictor.num_classes}]: whether each class is in the row's set.")
    if args.probabilities:
        kind = str(predictor.thresholds.dtype).removeprefix("torch.")
        print(f"Output probabilities, {kind} [batch, {predictor.num_classes}]: after any scaling and temperature.")
    if gate is not None:
        print("Output accepted, bool [batch]: whether the row may be answered with its top label.")
    if "groups" in inputs:
        print("If the groups were text, `tacp_torch.files.group_number(text)` gives each one's number.")
    if predictor.class_names is None:
        print("The predictor has no class names, so the metadata has none.")
    print(in_flags(guarantee_message(predictor)))
    if gate is not None:
        print(gate.guarantee)
