"""The bytes that new tensors hold at once. Unlike the memory of a process, they are the same in every run."""

import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def storages_in(values):
    return [
        x.untyped_storage() for x in tree_leaves(values) if isinstance(x, torch.Tensor) and x.layout == torch.strided
    ]


class HeldMemory(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.now = self.peak = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        given = {storage.data_ptr() for storage in storages_in((args, kwargs))}
        result = func(*args, **(kwargs or {}))
        for storage in storages_in(result):
            if storage.data_ptr() not in given:
                self.count(storage.nbytes())
                weakref.finalize(storage, self.count, -storage.nbytes())
        return result

    def count(self, size):
        self.now += size
        self.peak = max(self.peak, self.now)
