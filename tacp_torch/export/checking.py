"""Running an exported graph in onnxruntime, and comparing it with eager mode."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from tacp_torch.export.gates import check_accepted
from tacp_torch.export.graph import Served
from tacp_torch.export.runtime import session_for
from tacp_torch.support.inputs import as_rows
from tacp_torch.support.part import replica

_SET_ROUNDING = 0.002
"""Backends round differently, so this share of a set's labels may differ, on average over the rows."""
_PROBABILITY_ROUNDING = 1e-3
"""A low temperature multiplies the rounding of large logits."""
_LOGIT_ROUNDING = 0.01
"""As a share of a row's range. It is wide, for a model that runs in half precision or in TF32."""


class _ModelDiffersError(ValueError):
    """The graph fails on a batch, or gives other logits for it than the model does."""


def check_dtypes(tensors: Iterable[Tensor]) -> None:
    if any(tensor.dtype == torch.bfloat16 for tensor in tensors):
        raise ValueError(
            "The model works in bfloat16, which onnxruntime cannot run on a CPU, so the graph could not be checked and "
            "nothing was written. Convert the model and `example` with `.float()`, calibrate on those logits, and "
            "export again. Or export the predictor without the model."
        )


def check_graph(
    content: bytes,
    served: Served,
    inputs: Mapping[str, Tensor],
    others: Iterable[Mapping[str, Tensor]],
    in_float16: bool,
) -> None:
    """Raise unless the ONNX file `content` does what `served` does, to `inputs` and to `others` of other sizes.

    A graph that is to be run `in_float16` has a margin, so its sets must hold the eager ones.
    """
    session, class_dim = _session(content, served), served.predictor.class_dim
    pairs = [_both_sets(session, served, inputs, in_float16)]
    for batch in others:
        try:
            pairs.append(_both_sets(session, served, batch, in_float16))
        except _ModelDiffersError as error:
            shapes = ", ".join(f"`{name}` {list(tensor.shape)}" for name, tensor in batch.items())
            raise ValueError(
                f"The graph is right for `example`, but not for {shapes}, so nothing was written. The model fixes a "
                "size that should be free, or branches on it, and a graph keeps only the example's branch. Change its "
                '`forward`, or bound the size in `dynamic_shapes`, as in `Dim("length", min=8, max=64)`, and '
                "serve no other."
            ) from error

    found = torch.cat([as_rows(sets, class_dim, None)[0] for sets, _ in pairs])
    expected = torch.cat([as_rows(sets, class_dim, None)[0] for _, sets in pairs])
    if in_float16:
        _check_superset(found, expected)
    else:
        _check_equal(found, expected)


def _both_sets(session: Any, served: Served, batch: Mapping[str, Tensor], in_float16: bool) -> tuple[Tensor, Tensor]:
    """The graph's sets and the eager ones. Its other outputs are checked on the way."""
    feed, logits = dict(batch), served.logits(batch)
    if in_float16 and served.model is None:
        feed[served.predictor.inputs] = logits.half().to(logits.dtype)
    outputs = _run(session, feed)
    if served.model is not None:
        _check_logits(outputs[1], logits.cpu())
        logits = outputs[1].to(logits.device)  # so that the model's rounding does not count against the sets
    if served.with_probabilities:
        read = logits if served.model is not None else feed[served.predictor.inputs]
        _check_probabilities(
            outputs[served.output_names.index("probabilities")], served.probabilities(read, batch).cpu()
        )
    if served.gate is not None:
        check_accepted(outputs[-1], served.gate, logits, in_float16)
    if not in_float16:
        return outputs[0], served.sets(logits, batch).cpu()
    unfilled = replica(served)  # a set that the margin gave a label is no longer filled
    unfilled.predictor.allow_empty = True
    return outputs[0], unfilled.sets(logits, batch).cpu()


def _run(session: Any, feed: Mapping[str, Tensor]) -> list[Tensor]:
    arrays = {entry.name: feed[entry.name].cpu().numpy() for entry in session.get_inputs()}
    try:
        return [torch.from_numpy(array) for array in session.run(None, arrays)]
    except Exception as error:  # onnxruntime's have no other base in common
        raise _ModelDiffersError(
            f"onnxruntime fails on the example, so nothing was written: {error} Replace the operation that it names."
        ) from error


def _check_equal(found: Tensor, expected: Tensor) -> None:
    difference = _difference(found, expected)
    if difference.mean() > _SET_ROUNDING:
        raise ValueError(
            f"In onnxruntime, {int(difference.count_nonzero())} of {len(difference)} sets differ from PyTorch's, so "
            "nothing was written. If the predictor has a part of your own, see that it draws no random numbers and "
            "keeps no state. Otherwise serve it in PyTorch, or upgrade onnxscript and onnxruntime."
        )


def _check_superset(found: Tensor, expected: Tensor) -> None:
    short = (expected & ~found).any(-1)
    if short.any():
        raise ValueError(
            f"With the margin for float16, {int(short.sum())} of {short.numel()} sets still lack a label of PyTorch's, "
            "so nothing was written. Keep the predictor's graph in float32."
        )


def _session(content: bytes, served: Served) -> Any:
    try:
        return session_for(content)
    except ValueError:
        check_dtypes([*served.parameters(), *served.buffers()])  # the likeliest cause
        raise


def _check_logits(found: Tensor, expected: Tensor) -> None:
    finite = expected[expected.isfinite()].double()
    allowed = _LOGIT_ROUNDING * float(finite.max() - finite.min())
    if found.shape != expected.shape or not torch.allclose(found, expected, rtol=1e-5, atol=allowed):
        raise _ModelDiffersError(
            "In onnxruntime the model gives other logits than in PyTorch, so the thresholds would not hold and "
            "nothing was written. See that the model is not random in eval mode. Otherwise export it alone, "
            "calibrate on that graph's logits, and export the predictor alone."
        )


def _check_probabilities(found: Tensor, expected: Tensor) -> None:
    if found.shape != expected.shape or not torch.allclose(found, expected, rtol=0, atol=_PROBABILITY_ROUNDING):
        raise ValueError(
            "In onnxruntime, the probabilities differ from PyTorch's, so nothing was written. Export without them, or "
            "upgrade onnxscript and onnxruntime."
        )


def _difference(found: Tensor, expected: Tensor) -> Tensor:
    """For each row, the share of the labels in either set that are not in both."""
    return (found ^ expected).sum(-1) / (found | expected).sum(-1).clamp(min=1)
