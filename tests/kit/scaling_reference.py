"""`ClassScaling` as its docstring states it, in plain float64 NumPy with SciPy's optimisers."""

import numpy as np
from scipy import optimize, special


def centred(logits, scale):
    gaps = np.maximum(scale * (logits - logits.max(1, keepdims=True)), -60)
    gaps = np.where(logits == -np.inf, np.nan, gaps)  # NaN marks a masked label from here on
    return gaps - np.nanmean(gaps, 1, keepdims=True)


def log_softmax(values):
    return special.log_softmax(np.where(np.isnan(values), -np.inf, values), 1)


def fit(logits, labels, counts, *, second_choice=True):
    """A function from logits `[M, K]` to log-probabilities. Every class must be unmasked in two rows or more."""
    logits, labels, counts = np.asarray(logits, float), np.asarray(labels), np.asarray(counts, float)
    possible = np.isfinite(logits[np.arange(len(labels)), labels])
    logits, labels = logits[possible], labels[possible]
    rows, second = np.arange(len(labels)), np.argsort(-logits, 1, kind="stable")[:, 1]

    def log_loss(values):
        log_probs = log_softmax(values)
        return -log_probs[rows, labels].sum() - second_choice * log_probs[rows, second].mean()

    def loss_at(log_scale):
        return log_loss(centred(logits, np.exp(log_scale)))

    rough = min(np.arange(-12, 12, 0.5), key=loss_at)
    scale = np.exp(optimize.minimize_scalar(loss_at, bounds=(rough - 0.5, rough + 0.5), options={"xatol": 1e-9}).x)

    c = centred(logits, scale)
    m, d = np.nanmean(c, 0), np.nanstd(c, 0)
    g = np.log(np.exp(log_softmax(c)).sum(0) / np.isfinite(c).sum(0))
    e = np.minimum(d.mean() / np.maximum(d, 1e-300), 10)
    r = np.log(np.maximum(counts, counts[counts > 0].min()))
    r = (r - r.mean()) / r.std() if np.ptp(r) else np.zeros_like(r)

    def new_logits(c, w):
        return w[0] * c + w[1] * r + w[2] * m + w[3] * g + w[4] * (c - m) * e + w[5] * (c - m) * r

    start = np.array([1.0, 0, 0, 0, 0, 0])

    def objective(w):
        return log_loss(new_logits(c, w)) + 2.5 * ((w - start) ** 2).sum()

    w = optimize.minimize(objective, start, method="BFGS", jac="3-point", options={"gtol": 1e-6}).x
    return lambda new: log_softmax(new_logits(centred(np.asarray(new, float), scale), w))
