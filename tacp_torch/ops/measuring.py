"""Clocks, peak memory and the hardware's name, for `tacp check` and the benchmarks."""

import ctypes
import gc
import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

MEGABYTE = 2**20
_PROCESS = Path("/proc/self")


def seconds(work: Callable[[], object], device: torch.device) -> float:
    synchronize(device)
    start = time.perf_counter()
    work()
    synchronize(device)
    return time.perf_counter() - start


def synchronize(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def peak_megabytes(work: Callable[[], object], device: torch.device) -> float:
    """The most memory that `work` holds beyond what was held before: on CUDA, or on a CPU under Linux."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return (torch.cuda.max_memory_allocated(device) - before) / MEGABYTE
    if device.type != "cpu" or platform.libc_ver()[0] != "glibc" or not os.access(_PROCESS / "clear_refs", os.W_OK):
        work()
        return float("nan")
    ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would be reused unseen
    (_PROCESS / "clear_refs").write_text("5")  # resets this process's high-water mark
    before = _status("VmRSS")
    work()
    return (_status("VmHWM") - before) / 1024


def hardware(device: torch.device) -> str:
    cpu, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists() and (found := re.search(r"model name\s*: (.*)", info.read_text())):
        cpu = found[1]
    host = f"{cpu} ({torch.backends.cpu.get_cpu_capability()}), {torch.get_num_threads()} of {os.cpu_count()} threads"
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    return (
        f"{host if device.type == 'cpu' else f'{name} with {host}'}; torch {torch.__version__}, NumPy {np.__version__}"
    )


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.9995 else f"{value * 1000:.3g} ms"


def _status(field: str) -> int:
    return int(re.findall(rf"{field}:\s*(\d+)", (_PROCESS / "status").read_text())[0])
