"""The benchmarks of the two fits run at a small size, in this process. Their times are not looked at."""

import pytest
import refit_scale
import scaling_fit
import torch


@pytest.mark.filterwarnings("ignore::tacp_torch.ConformalWarning")
def test_the_refit_is_measured():
    cells = refit_scale.measured(classes=40, features=32, rows=1000, held_out_rows=300).strip("| ").split(" | ")
    assert (cells[:2], len(cells)) == (["1,000", "300"], 6)


def test_the_scaling_is_measured():
    seconds, _ = scaling_fit.measured(rows=50, classes=100, budget=1, device=torch.device("cpu"))
    assert seconds > 0
