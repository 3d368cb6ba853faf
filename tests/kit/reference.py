"""The methods as their definitions read: float64, one split, one class and one setting at a time.

Scores are in the shifted form, the published value less `OFFSETS`. All that comes from the package is the
arguments of its modules and the choice of rows in the seeded inner splits.
"""

import math
from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np
import torch

from tacp_torch.ops.draws import Stream, marks_of, subsample

OFFSETS = {"LAC": 1, "APS": 1, "RAPS": 1, "SAPS": 1, "Margin": 1, "TopK": 0, "PAS": 0}


def softmax(logits):
    weights = np.exp(logits - logits.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def ranks_of(logits):
    return np.array([(row >= row[:, None]).sum(-1) for row in logits])


def head_of(counts, eta):
    head, taken = np.zeros(len(counts), dtype=bool), 0
    for label in sorted(range(len(counts)), key=lambda label: -counts[label]):
        if taken >= Fraction(str(eta)) * sum(counts):
            break
        head[label], taken = True, taken + counts[label]
    return head


def shifted_scores(score, p, ranks, u, **tuned):
    """Every label's score from the probabilities `p`. Values in `tuned` stand in for the score's arguments."""
    name, args = type(score).__name__, score.arguments() | tuned
    u = (u if args.get("randomized") else np.ones_like(u))[:, None]
    falling = -np.sort(-p, -1)
    tail = np.concatenate([falling[:, ::-1].cumsum(-1)[:, ::-1], np.zeros((len(p), 1))], -1)  # past the o largest
    if name == "LAC":
        return -p
    if name in ("APS", "RAPS"):
        aps = -(np.take_along_axis(tail, ranks, -1) + (1 - u) * p)
        return aps if name == "APS" else aps + args["lam"] * np.maximum(ranks - args["k_reg"], 0)
    if name == "TopK":
        return ranks + u
    if name == "SAPS":
        return -tail[:, 1:2] + np.where(ranks == 1, -(1 - u) * p, (ranks - 2 + u) * args["lam"])
    if name == "Margin":  # rounded probabilities can sum to over 1, yet no label scores below the likeliest
        return np.where(p == falling[:, :1], falling[:, 1:2] - p - 1, np.maximum(-tail[:, 1:2] - p, -1))
    counts = np.array(args["class_counts"], dtype=float)
    counts[counts == 0] = counts[counts > 0].min()
    return -np.array(args["weights"] or 1.0) * p / (counts / counts.sum()) ** args["gamma"]


def penalty_term(penalty, ranks, u, lam, k_r):
    if penalty is None:
        return 0
    args = penalty.arguments()
    counts = np.array(args["class_counts"])
    weight = counts / counts.sum() if penalty.head is None else penalty.head.cpu().numpy()
    return lam * weight * np.maximum(ranks - k_r + (u[:, None] if args.get("randomized") else 0), 0)


def upper_bound(score, classes):
    """It holds for every `lam` of a grid."""
    args = score.arguments()
    lam = max(score.grid().get("lam", [args.get("lam", 0)]))
    bounds = {"RAPS": lam * max(classes - args.get("k_reg", 0), 0), "SAPS": lam * (classes - 1), "TopK": classes + 1}
    return bounds.get(type(score).__name__, 0)


def conformal(scores, alpha):
    index = math.ceil((len(scores) + 1) * (1 - alpha))
    return sorted(scores)[index - 1] if index <= len(scores) else math.inf


@cache
def confident_index(n, alpha, confidence):
    """The least k with P(Binomial(n, 1 − α) ≥ k) ≤ 1 − confidence."""
    k, tail = n + 1, 0
    while k > 1:
        tail += math.comb(n, k - 1) * (1 - alpha) ** (k - 1) * alpha ** (n - k + 1)
        if tail > 1 - confidence:
            break
        k -= 1
    return k


def confident(scores, alpha, confidence):
    index = confident_index(len(scores), alpha, confidence)
    return sorted(scores)[index - 1] if index <= len(scores) else math.inf


def weighted(scores, weights, own, alpha):
    """The threshold for a new row of weight `own`."""
    goal, total = (1 - alpha) * Fraction(weights.sum() + own), 0
    for row in np.argsort(scores):
        total += float(weights[row])
        if total > 0 and total >= goal:
            return scores[row]
    return math.inf


def random_part(labels, size, seed, stream, ranks=None, classes=None):
    everything, marks = torch.ones(1, len(labels), dtype=torch.bool), torch.tensor(labels)
    if ranks is not None:
        marks = marks_of(marks, torch.tensor(ranks), everything, classes)
    return subsample(everything, torch.tensor([size]), seed, stream, marks)[0].numpy()


def k_means(points, weights, clusters):
    order = np.argsort(points.sum(-1), kind="stable")
    centres = [points[order[(2 * m + 1) * len(points) // (2 * clusters)]] for m in range(clusters)]
    for _ in range(25):
        nearest = np.argmin([((points - centre) ** 2).sum(-1) for centre in centres], 0)
        for m in set(nearest):
            centres[m] = np.average(points[nearest == m], 0, weights[nearest == m])
    return nearest


def clustered(args, scores, labels, classes, alpha, seed, conformal):
    size = math.floor(len(scores) * Fraction(str(args["cluster_fraction"])))
    first = random_part(labels, size, seed, Stream.CLUSTERING)
    own = {y: scores[first & (labels == y)] for y in range(classes)}
    kept = np.array([y for y in own if len(own[y]) >= math.ceil(1 / alpha) - 1])
    limits = np.full(classes, conformal(scores[~first], alpha))
    if len(kept) > args["num_clusters"]:
        points = np.array([np.quantile(own[y], [0.5, 0.6, 0.7, 0.8, 0.9]) for y in kept])
        nearest = k_means(points, np.sqrt([len(own[y]) for y in kept]), args["num_clusters"])
        for m in set(nearest):
            limits[kept[nearest == m]] = conformal(scores[~first & np.isin(labels, kept[nearest == m])], alpha)
    return limits


def rc3p(relax, scores, ranks, classes, alpha):
    if not len(scores):
        return math.inf, classes

    def error(k):
        return Fraction(int((ranks > k).sum()), len(ranks))

    k = math.ceil((1 - relax) * min(k for k in ranks.tolist() if error(k) < alpha) + relax * classes)
    return conformal(scores, alpha - error(k)), k


def label_weighted(args, scores, labels, classes, alpha):
    target = [Fraction(share) for share in args.get("target") or [1] * classes]
    whole = sum(target[y] for y in (set(labels) if args["absent"] == "ignore" else range(classes)))
    if not whole or not len(labels):
        return math.inf
    weights = [target[y] / (whole * int((labels == y).sum())) for y in labels]
    total, goal = 0, 1 - alpha + max(weights)
    for row in np.argsort(scores):
        total += weights[row]
        if total >= goal:
            return scores[row]
    return math.inf


def bands_of(counts, bands, head):
    order = sorted(range(len(counts)), key=lambda label: -counts[label])
    weight = {label: math.sqrt(counts[label]) for label in order}
    share = sum(weight[label] for label in order if head[label]) / sum(weight.values())
    in_head, found = min(max(math.floor(bands * share + 0.5 + 1e-9), 1), bands - 1), {}
    for side, first, count in ((True, 0, in_head), (False, in_head, bands - in_head)):
        members, before = [label for label in order if head[label] == side], 0
        whole = sum(weight[label] for label in members) or 1
        for label in members:
            middle = (before + weight[label] / 2) / whole
            found[label], before = first + min(math.floor(count * middle + 1e-9), count - 1), before + weight[label]
    return np.unique([found[label] for label in range(len(counts))], return_inverse=True)[1]


def tail_aware(band, k_r, scores, labels, ranks, alpha, quantile=conformal):
    """Each class's threshold and λ, and the step of the method that gave them to each band."""
    excess = np.maximum(ranks - k_r, 0)
    rows = [list(zip(scores[band[labels] == b], excess[band[labels] == b], strict=True)) for b in range(band.max() + 1)]
    own = [quantile([s for s, _ in pairs], alpha) for pairs in rows]
    t, found = next((q for q in reversed(own) if q < math.inf), math.inf), []
    for pairs, q in zip(rows, own, strict=True):
        if q >= t:
            found.append((q, 0, 2))
            continue
        lam = -quantile([math.inf if s > t else -math.inf if e == 0 else (s - t) / e for s, e in pairs], alpha)
        capped = quantile([math.inf if e > 0 else s for s, e in pairs], alpha)
        found.append((capped, lam, 4) if lam == math.inf else (t, lam, 3))
    limits, lams, steps = np.array(found).T
    return limits[band], lams[band], steps


def groups_of(quantile, classes):
    """Each class's group, among the classes that pool their rows."""
    name, args = type(quantile).__name__, quantile.arguments()
    if name == "TailAware":
        return bands_of(args["class_counts"], args["bands"], quantile.head.cpu().numpy())
    if "groups" in args:
        return np.array(args["groups"], dtype=int)
    return np.zeros(classes, dtype=int) if name in ("Standard", "LabelWeighted") else np.arange(classes)


def thresholds(quantile, scores, labels, ranks, classes, alpha, bound, seed, conformal=conformal):
    """Each class's threshold and worst admitted rank, from the true labels' scores and ranks."""
    name, args = type(quantile).__name__, quantile.arguments()
    if name == "TailAware":
        limits, lams, _ = tail_aware(groups_of(quantile, classes), args["k_r"], scores, labels, ranks, alpha)
        steps = np.where(lams > 0, lams, 1)  # the worst rank admitted depends on a label's score
        return limits, lambda s: args["k_r"] + np.where(lams > 0, (limits - s) / steps, classes) + 1e-9
    if name == "RC3P":
        relax = Fraction(str(args["relax"]))
        pairs = [rc3p(relax, scores[labels == y], ranks[labels == y], classes, alpha) for y in range(classes)]
        return np.array(pairs).T
    if name == "Standard":
        limits = [conformal(scores, alpha)] * classes
    elif name == "PartitionWise":
        groups = np.array(args["groups"])
        own = {group: conformal(scores[groups[labels] == group], alpha) for group in set(groups)}
        limits = [own[group] for group in groups]
    elif name == "Clustered":
        limits = clustered(args, scores, labels, classes, alpha, seed, conformal)
    elif name == "LabelWeighted":
        limits = [label_weighted(args, scores, labels, classes, alpha)] * classes
    else:
        limits = np.array([conformal(scores[labels == y], alpha) for y in range(classes)])
        if name == "InterpQ":
            limits[np.isinf(limits)] = bound
            standard = conformal(scores, alpha)
            mixed = args["tau"] * limits + (1 - args["tau"]) * standard
            limits = np.where((limits == standard) | (standard == math.inf), standard, mixed)
    return np.array(limits, dtype=float), np.full(classes, classes)


def cov_gap(covered, labels, alpha):
    shares = [Fraction(int(covered[labels == y].sum()), int((labels == y).sum())) for y in set(labels)]
    return 100 * sum(abs(share - (1 - alpha)) for share in shares) / len(shares)


def cov_gap_ht(covered, in_head):
    if in_head.all() or not in_head.any():
        return 0
    head, tail = (Fraction(int(covered[rows].sum()), int(rows.sum())) for rows in (in_head, ~in_head))
    return 100 * abs(head - tail)


class Reference:
    """A predictor's method on one pool. Tunable values must be given as numbers or lists."""

    def __init__(self, predictor, logits, labels, u, ranks=None):
        self.predictor, self.alpha = predictor, Fraction(str(predictor.alpha))
        self.logits, self.labels, self.u = logits.cpu().double().numpy(), labels.cpu().numpy(), u.cpu().double().numpy()
        self.ranks = ranks_of(self.logits) if ranks is None else ranks
        self.true = (np.arange(len(self.labels)), self.labels)

    def scores(self, temperature, gamma, lam, k_r):
        base = shifted_scores(self.predictor.score, softmax(self.logits / temperature), self.ranks, self.u, gamma=gamma)
        return base + penalty_term(self.predictor.penalty, self.ranks, self.u, lam, k_r)

    def sets(self, setting, rows):
        """The sets of the whole pool, and the thresholds, from the calibration `rows`."""
        predictor, scores, classes = self.predictor, self.scores(*setting), self.logits.shape[1]
        worst = penalty_term(predictor.penalty, np.full((1, classes), classes), np.ones(1), *setting[2:])
        bound = upper_bound(predictor.score, classes) + np.max(worst)
        true_scores, true_ranks = scores[self.true][rows], self.ranks[self.true][rows]
        limits, max_ranks = thresholds(
            predictor.quantile, true_scores, self.labels[rows], true_ranks, classes, self.alpha, bound, predictor.seed
        )
        sets = (scores <= limits) & (self.ranks <= (max_ranks(scores) if callable(max_ranks) else max_ranks))
        return sets, limits

    def calibrate(self, mask):
        """The sets of the whole pool, the published thresholds, and the (temperature, gamma, lam, k_r) in use."""
        predictor, rows = self.predictor, np.flatnonzero(mask.cpu().numpy())
        args = predictor.score.arguments()
        extra = {} if predictor.penalty is None else predictor.penalty.arguments()
        values = (args["temperature"], args.get("gamma", 0), extra.get("lam", 0), extra.get("k_r", 0))
        temperatures, gammas, lams, k_rs = (sorted(v) if isinstance(v, list) else [v] for v in values)
        grid = list(product(gammas, lams, k_rs[::-1]))
        setting = (temperatures[0], *grid[0])
        if len(grid) * len(temperatures) > 1 or predictor.size_budget:
            tuning = rows
            if predictor.tuning == "holdout":
                ranks = ranks_of(self.logits)[self.true][rows]
                half = random_part(
                    self.labels[rows], len(rows) // 2, predictor.seed, Stream.TUNING, ranks, self.logits.shape[1]
                )
                tuning, rows = rows[half], rows[~half]
            temperature = min(temperatures, key=lambda t: -np.log(softmax(self.logits / t)[self.true][tuning]).sum())
            by_head = "eta" in extra and (len(lams) * len(k_rs) > 1 or predictor.size_budget)
            head = head_of(extra["class_counts"], extra["eta"]) if by_head else None
            setting = self.tune([(temperature, *rest) for rest in grid], (temperature, 0, 0, k_rs[-1]), tuning, head)
        sets, limits = self.sets(setting, rows)
        if not predictor.allow_empty:
            sets |= ~sets.any(-1, keepdims=True) & (self.logits == self.logits.max(-1, keepdims=True))
        return sets, limits + OFFSETS[type(predictor.score).__name__], setting

    def tune(self, grid, unadjusted, rows, head):
        best, least, budget = unadjusted, math.inf, self.predictor.size_budget
        most = Fraction(str(budget)) * int(self.sets(unadjusted, rows)[0][rows].sum()) if budget else math.inf
        for setting in grid:
            sets = self.sets(setting, rows)[0]
            covered, labels = sets[self.true][rows], self.labels[rows]
            gap = cov_gap(covered, labels, self.alpha) if head is None else cov_gap_ht(covered, head[labels])
            if gap < least and sets[rows].sum() <= most:
                best, least = setting, gap
        return best
