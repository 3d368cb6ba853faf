import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import tacp_torch as tacp

WITHOUT_EXTRAS = """
import sys
for name in ("lightning", "pytorch_lightning", "torchmetrics", "torchvision", "timm", "matplotlib", "pandas", "PIL"):
    sys.modules[name] = None  # importing it now fails as if it were not installed

from tacp_torch import *
import tacp_torch, tacp_torch.cli, tacp_torch.data

assert tacp_torch.cli.main(["compare", "--scores", "lac", "--methods", "standard", "--trials", "2"]) == 0
for name in ("Coverage", "ConformalCallback"):
    try:
        getattr(tacp_torch, name)
    except ImportError as error:
        print(error)
"""


def test_the_core_needs_no_extra_and_a_missing_one_is_named():
    root = Path(tacp.__file__).parent.parent
    run = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, cwd=root, check=False)
    assert run.returncode == 0, run.stderr.decode()
    assert b'pip install ".[metrics]"' in run.stdout
    assert b'pip install ".[lightning]"' in run.stdout


@pytest.mark.parametrize("name", dir(tacp))
def test_public_names_are_documented_and_take_defaults_by_keyword(name):
    value = getattr(tacp, name)
    assert value.__doc__
    if name not in ("ConformalWarning", "Rows", "TrialResult", "TrueScores"):  # which users do not build
        parameters = inspect.signature(value).parameters.values()
        loose = [p.name for p in parameters if p.default is not p.empty and p.kind is not p.KEYWORD_ONLY]
        allowed = {"ConformalPredictor": ["penalty", "quantile"], "frequency_bands": ["bands"]}
        allowed["audit"] = ["logits", "labels"]
        assert loose == allowed.get(name, [])
