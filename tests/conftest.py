import os
from pathlib import Path
from unittest import mock

import heap
import overheads
import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)


def pytest_configure(config):
    overheads.collect_garbage_rarely()
    heap.keep_freed_memory()
    config.option.loadscopereorder = False  # xdist would leave files with a few long tests until last
    if getattr(config.option, "numprocesses", None):  # workers inherit it, for NumPy and for what they start
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_runtest_setup():
    overheads.cache_repeated_work()


@pytest.fixture(scope="module", autouse=True)
def _short_collections():
    overheads.set_live_objects_aside()


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session", autouse=True)
def cpu_unless_asked():
    """Commands would pick a GPU, whose last digits differ. A test that wants one takes `device`."""
    with mock.patch("tacp_torch.data.inference.best_device", return_value=torch.device("cpu")):
        yield


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("TACP_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real test data: set TACP_TEST_DATA to its folder")
    return Path(folder)
