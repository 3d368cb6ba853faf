"""Simulated logits, and predictors that between them use every built-in class and option."""

import warnings

import torch

import tacp_torch as tacp

COUNTS = [400, 200, 100, 50, 25, 12, 6, 0]
K = len(COUNTS)


def simulate(rows, *, seed=0):
    """Logits, and labels drawn from their softmax. The last class never occurs."""
    generator = torch.Generator().manual_seed(seed)
    logits = 1.5 * torch.randn(rows, K, generator=generator) + (torch.tensor(COUNTS) + 3.0).log()
    return logits, torch.multinomial(logits[:, :-1].softmax(-1), 1, generator=generator)[:, 0]


def draws(rows, *, seed=0):
    return torch.rand(rows, generator=torch.Generator().manual_seed(seed))


def uncalibrated():
    build, head = tacp.ConformalPredictor, tacp.head_classes(COUNTS)
    return {
        "lac": build(tacp.LAC(), alpha=0.6, allow_empty=False),
        "lac-tacp-classwise": build(tacp.LAC(), tacp.TACP(torch.tensor(COUNTS)), tacp.Classwise()),
        "aps-tacp": build(tacp.APS(temperature=None), tacp.TACP(COUNTS, randomized=True), size_budget=1.5),
        "aps-probs-clustered": build(tacp.APS(), None, tacp.Clustered(num_clusters=2), inputs="probs"),
        "raps-soft-partition": build(tacp.RAPS(k_reg=2), tacp.SoftTACP(COUNTS), tacp.PartitionWise(head)),
        "topk-rc3p": build(tacp.TopK(), None, tacp.RC3P(relax=0.25), alpha=0.2),
        "pas-probs": build(tacp.PAS(COUNTS, gamma=None, temperature=1.5), inputs="probs", tuning="reuse"),
        "saps-interpq": build(tacp.SAPS(), None, tacp.InterpQ(0.5)),
        "margin-weighted": build(tacp.Margin(), None, tacp.LabelWeighted(absent="ignore"), alpha=0.4),
    }


def inputs_for(predictor, logits):
    return logits.softmax(-1) if predictor.inputs == "probs" else logits


def calibrate(predictor, logits, labels, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tacp.ConformalWarning)  # the rare classes are meant to run short
        return predictor.calibrate(inputs_for(predictor, logits), labels, **options)


def calibrated(*, rows=300):
    return {name: calibrate(predictor, *simulate(rows)) for name, predictor in uncalibrated().items()}


class Served(torch.nn.Module):
    """A predictor whose keywords of these `names` are positional, as exporters need them."""

    def __init__(self, predictor, names):
        super().__init__()
        self.predictor, self.names = predictor, names

    def forward(self, values, *given):
        return self.predictor(values, **dict(zip(self.names, given, strict=True)))
