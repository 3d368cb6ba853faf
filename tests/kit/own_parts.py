"""Classes as a user writes them. The stored pickles name this module."""

import torch

import tacp_torch as tacp


class Steeper(tacp.RAPS):
    def __init__(self, steps):
        super().__init__(lam=0.01 * steps, temperature=[1, 2])


class Tilted(tacp.Score):
    def __init__(self, tilt):
        super().__init__(randomized=False)
        self.tilt = torch.nn.Parameter(torch.as_tensor(tilt))

    def compute(self, rows):
        return -rows.probs * self.tilt


class OddClasses(tacp.Penalty):
    def compute(self, ranks, labels, u, k_r):
        return (labels % 2) * (ranks - k_r).clamp(min=0)


class Named(tacp.ConformalPredictor):
    def __init__(self, name):
        super().__init__(tacp.APS(), tacp.TACP([400, 200, 100, 50, 25, 12, 6, 0], lam=[0.01, 0.1]))
        self.name = name


class Cautious(tacp.Quantile):
    def __init__(self, class_counts):
        super().__init__()
        self.head = tacp.head_classes(class_counts)

    def compute(self, rows, alpha):
        usual, strict = (rows.quantile(level, groups=self.head) for level in (alpha, alpha / 2))
        return torch.where(self.head, usual, strict)

    def guarantee(self, alpha):
        return f"Coverage is at least {1 - alpha:.0%} in the head and {1 - alpha / 2:.0%} in the tail"


# These only rename a built-in part. Unlike the built-in's, their pickles hold every attribute, private ones too.


class OwnPAS(tacp.PAS):
    pass


class OwnTACP(tacp.TACP):
    pass


class OwnSoftTACP(tacp.SoftTACP):
    pass


class OwnPooling(tacp.PartialPooling):
    pass


class OwnTailAware(tacp.TailAware):
    pass


class OwnScaling(tacp.ClassScaling):
    pass
