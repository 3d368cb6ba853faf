"""`torch.set_default_device("cuda")` changes no result. Without a GPU, we look for what it would break."""

import numpy as np
import pytest
import torch
from methods import COUNTS, build, simulate
from torch.overrides import TorchFunctionMode

import tacp_torch as tacp
from tacp_torch import data, files

pytestmark = pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
FEW = {"class_counts": COUNTS, "scores": "aps", "trials": 2}


def serve(logits, labels, u, folder):
    predictor = build("APS", "TACP", "Clustered").calibrate(logits, labels)
    predictor.save(folder / "p.tacp")
    return tacp.label_lists(tacp.load(folder / "p.tacp")(logits, u), logits)


def scale(logits, labels, u, folder):
    predictor = tacp.for_long_tail(COUNTS, bands=2, scaling=tacp.ClassScaling(COUNTS, rows=100))
    return predictor.calibrate(logits, labels)(logits).tolist()


def p_values(logits, labels, u, folder):
    shift = {"weights": u + 0.5, "groups": labels % 2}
    return build("LAC").calibrate(logits, labels, **shift).p_values(logits, **shift).tolist()


def compare(logits, labels, u, folder):
    return str(tacp.compare(logits, labels, **FEW))


def compare_weighted(logits, labels, u, folder):
    return str(tacp.compare(logits, labels, weights=u + 0.5, **FEW))


def compare_for_a_target(logits, labels, u, folder):
    return str(tacp.compare(logits, labels, target=[1] * 7 + [0], **FEW))


def frontier(logits, labels, u, folder):
    return str(tacp.frontier(logits, labels, methods="paper", **FEW))


def audit(logits, labels, u, folder):
    return str(tacp.audit(build("APS", "none", "TailAware").calibrate(logits, labels), logits, labels))


def prior(logits, labels, u, folder):
    return tacp.estimate_prior(logits, labels, logits).tolist()


def export(logits, labels, u, folder):
    return tacp.export_onnx(build("LAC").calibrate(logits, labels, groups=labels % 2), folder / "sets.onnx")


def read(logits, labels, u, folder):
    data.save_logits(folder / "a.npz", logits, labels)
    np.save(folder / "counts.npy", COUNTS)
    outputs = files.read_outputs(folder / "a.npz", counts=folder / "counts.npy")
    return outputs.logits.tolist(), outputs.labels.tolist(), outputs.class_counts.tolist()


def subset(logits, labels, u, folder):
    return data.rho_subset(torch.arange(400, device=labels.device) % 8, COUNTS, 0.6).tolist()


class DrawsNameTheirDevice(TorchFunctionMode):
    """A draw that names no device is made on the default one, which a CPU's generator cannot serve."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.rand, torch.randn, torch.randint, torch.randperm) and kwargs.get("generator"):
            assert kwargs.get("device") is not None
        return function(*args, **kwargs)


JOBS = [serve, scale, p_values, compare, compare_weighted, compare_for_a_target, frontier, audit, prior, export, read]


@pytest.mark.parametrize("job", [*JOBS, subset])
def test_another_default_device_changes_no_result(job, device, tmp_path):
    given = simulate(400, device=device)
    expected = job(*given, tmp_path)
    with torch.device("cuda") if torch.cuda.is_available() else DrawsNameTheirDevice():
        found = job(*given, tmp_path)
    assert found == expected
