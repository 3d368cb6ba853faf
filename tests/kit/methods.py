"""Fixed methods by name, and simulated data for them. A new method joins `drawn.py`."""

import torch

import tacp_torch as tacp

COUNTS = [120, 60, 60, 30, 18, 8, 3, 0]
HEAD = [True, True] + [False] * 6

SCORES = {
    "LAC": tacp.LAC,
    "APS": tacp.APS,
    "APS-plain": lambda: tacp.APS(randomized=False),
    "APS-fitted": lambda: tacp.APS(temperature=[0.5, 1.0, 1.2, 2.0]),
    "RAPS": lambda: tacp.RAPS(lam=0.03, k_reg=2),
    "TopK": tacp.TopK,
    "SAPS": lambda: tacp.SAPS(temperature=1.5),
    "Margin": tacp.Margin,
    "PAS": lambda: tacp.PAS(COUNTS, gamma=[0, 0.5, 1], weights=[1, 1, 1, 1, 2, 2, 1, 1]),
}
PENALTIES = {
    "none": lambda: None,
    "TACP-fixed": lambda: tacp.TACP(COUNTS, lam=0.07, k_r=1, randomized=True),
    "TACP": lambda: tacp.TACP(COUNTS, lam=[0.01, 0.3], k_r=[1, 3]),
    "SoftTACP": lambda: tacp.SoftTACP(COUNTS, lam=[0.1, 2.3], k_r=[1, 2]),
}
QUANTILES = {
    "Standard": tacp.Standard,
    "PartitionWise": lambda: tacp.PartitionWise([5, 5, 2, 2, 9, 9, 9, 2]),
    "Classwise": tacp.Classwise,
    "Clustered": lambda: tacp.Clustered(num_clusters=2, cluster_fraction=0.6),
    "RC3P-II": tacp.RC3P,
    "RC3P-I": lambda: tacp.RC3P(relax=0.3),
    "InterpQ": lambda: tacp.InterpQ(0.7),
    "LabelWeighted": lambda: tacp.LabelWeighted(absent="ignore"),
    "TailAware": lambda: tacp.TailAware(COUNTS, k_r=2),
    "TailAware-4": lambda: tacp.TailAware(COUNTS, bands=4, k_r=0.5),
}


def build(score, penalty="none", quantile="Standard", **options):
    return tacp.ConformalPredictor(SCORES[score](), PENALTIES[penalty](), QUANTILES[quantile](), **options)


def simulate(rows, counts=COUNTS, seed=0, signal=1.5, dtype=torch.float32, device="cpu"):
    """Independent rows of (logits, labels, u): noise, a lift for the true label, and the log of the prior."""
    generator = torch.Generator().manual_seed(seed)
    prior = torch.tensor(counts, dtype=torch.float64)
    labels = torch.multinomial(prior, rows, replacement=True, generator=generator)
    logits = torch.randn(rows, len(counts), generator=generator, dtype=torch.float64)
    logits[torch.arange(rows), labels] += signal
    logits = signal * logits + (prior + 1).log()
    u = torch.rand(rows, generator=generator)
    return logits.to(device, dtype), labels.to(device), u.to(device, dtype)


def uneven_splits(rows, fractions=(0.5, 0.8, 0.25), device="cpu"):
    draws = torch.rand(len(fractions), rows, generator=torch.Generator().manual_seed(1))
    return (draws < torch.tensor(fractions)[:, None]).to(device)


GAUSSIAN = {"accurate": (10, 50, 3.6), "diffuse": (200, 10, 1.2), "binary": (2, 20, 2.0)}


def gaussian(classes, mu, d, *, rows=6000, seed=0):
    """Simulated (logits, labels, counts) of the Bayes classifier of Gaussian classes on an exponential long tail."""
    counts = [1000 * mu ** (-c / (classes - 1)) for c in range(classes)]
    generator, prior = torch.Generator().manual_seed(seed), torch.tensor(counts)
    labels = torch.multinomial(prior, rows, replacement=True, generator=generator)
    x = torch.randn(rows, classes, generator=generator)
    x[torch.arange(rows), labels] += d
    return d * x + prior.log(), labels, counts
