"""Starting gloo processes on loopback without importing Lightning in each of them."""

import os
import sys
from unittest import mock

import torch

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def start_method():
    """A fork server pickles what it starts, as `spawn` does. Lightning refuses one once CUDA is in use."""
    if sys.platform != "linux" or torch.cuda.is_available():
        return "spawn"
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["lightning.pytorch", "torch._dynamo"])
    with mock.patch.dict(os.environ, LOOPBACK | {"OMP_NUM_THREADS": "1"}):
        forkserver.ensure_running()
    return "forkserver"
