"""`tacp check`: whether the library gives the right answers on this machine."""

import argparse
import os

from tacp_torch.cli.audit import FINDING
from tacp_torch.cli.inputs import add_device_argument

HELP = "Test a device's sets and trials against plain formulas, and time them. A failure gives the exit status 3."
EXAMPLE = "tacp check --device cuda"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_device_argument(parser)


def run(args: argparse.Namespace) -> int:
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # deterministic mode needs it before CUDA starts

    from tacp_torch.cli.work import check

    return 0 if check.run(args) else FINDING
