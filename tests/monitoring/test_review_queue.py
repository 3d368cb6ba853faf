"""The whole loop of `examples/review_queue.py`."""

import runpy

import numpy as np
import pytest
from manual import ROOT


@pytest.mark.filterwarnings("error::tacp_torch.ConformalWarning")
def test_coverage_holds_through_the_rounds_and_recovers_after_the_shift():
    main = runpy.run_path(str(ROOT / "examples" / "review_queue.py"))["main"]
    runs = np.array([main(["--seed", str(seed)]) for seed in range(4)])  # [runs, rounds, figures]
    steady, shifted = np.delete(runs, 3, axis=1), runs[:, 3]

    accepted, wrong, coverage, rarest, passed = steady.reshape(-1, 5).T
    assert coverage == pytest.approx(0.9, abs=0.025)  # three deviations of a calibration on 1,500 rows
    assert rarest.mean() == pytest.approx(0.9, abs=0.02)
    assert accepted.min() > 0.15
    assert wrong.max() < 0.1
    assert passed.mean() > 0.9

    _, _, coverage, rarest, passed = shifted.T
    assert coverage.max() < 0.82
    assert rarest.max() < 0.5
    assert not passed.any()
