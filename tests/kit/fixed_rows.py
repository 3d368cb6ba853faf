"""A scaling's rows as release 0.3 chose them: by their places alone, whatever they hold."""

from unittest import mock

from tacp_torch.ops.draws import keys


def scaling_rows_by_place():
    def shuffled(values, labels, mask, seed, stream, are_probs):
        return keys(mask.cumsum(0), seed, stream).masked_fill(~mask, 2**32).argsort()

    return mock.patch("tacp_torch.engine.fitting.scaled.shuffled", shuffled)
