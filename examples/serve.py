"""Serve prediction sets from a saved predictor, in PyTorch and in onnxruntime. Lightning is not needed.

    python examples/serve.py                    # calibrates and saves a predictor first
    python examples/serve.py best.ckpt          # or takes a predictor file or a checkpoint
    python examples/serve.py --onnx sets.onnx   # needs the extra: `pip install ".[onnx]"` in a clone

The model and its inputs are simulated. With a predictor of your own, put the model it was calibrated on in place
of `simulated_model`: thresholds hold for no other.
"""

import argparse
import tempfile
from pathlib import Path

import torch
from torch import Tensor, nn

import tacp_torch as tacp

FEATURES = 16


def simulated_model(class_counts: Tensor) -> nn.Module:
    model = nn.Linear(FEATURES, len(class_counts))
    model.load_state_dict({"weight": 0.8 * torch.randn_like(model.weight), "bias": class_counts.log()})
    return model.requires_grad_(False)


def calibrate_and_save(model: nn.Module, class_counts: Tensor, path: Path) -> None:
    logits = model(torch.randn(4000, FEATURES))
    labels = torch.distributions.Categorical(logits=logits).sample()
    tacp.ConformalPredictor(tacp.APS(), None, tacp.TailAware(class_counts)).calibrate(logits, labels).save(path)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("predictor", nargs="?", type=Path, help="a predictor file or a Lightning checkpoint")
    parser.add_argument("--onnx", type=Path, metavar="PATH", help="also export to this file, and run it")
    args = parser.parse_args(argv)
    torch.manual_seed(0)

    predictor = tacp.load(args.predictor) if args.predictor else None
    class_counts = torch.logspace(3, 1, (predictor and predictor.num_classes) or 20)
    model = simulated_model(class_counts)
    if predictor is None:
        with tempfile.TemporaryDirectory() as folder:
            calibrate_and_save(model, class_counts, Path(folder, "predictor.tacp"))
            predictor = tacp.load(Path(folder, "predictor.tacp"))
    if predictor.inputs == "probs":
        model = nn.Sequential(model, nn.Softmax(-1))

    ids = [f"request-{number}" for number in range(5)]
    inputs, u = torch.randn(len(ids), FEATURES), tacp.request_draws(ids)
    logits = model(inputs)
    sets = predictor(logits, u)  # with these draws, a request gets the same set each time
    names = predictor.class_names or [f"class {k}" for k in range(len(class_counts))]
    print("Sets for simulated requests to a simulated model:")
    for request, labels in zip(ids, tacp.label_lists(sets, logits, class_names=names), strict=True):
        print(f"  {request}: {labels}")

    if args.onnx:
        import onnxruntime  # type: ignore[import-untyped]

        needed = tacp.export_onnx(predictor, args.onnx, model=model, example=inputs)
        feed = {"input": inputs.numpy(), "u": u.numpy()}  # only a randomised score takes `u`
        session = onnxruntime.InferenceSession(args.onnx)
        (onnx_sets,) = session.run(["sets"], {name: feed[name] for name in needed})
        print(f"onnxruntime gives the same sets: {onnx_sets.tolist() == sets.tolist()}")


if __name__ == "__main__":
    main()
