"""Work that Python and our dependencies would do again in every test, always with the same result.

Nothing of the package is touched. Where a dependency renames one of these functions, the tests only get slower.
"""

import copy
import functools
import gc
import sys


def collect_garbage_rarely():
    """At the default of 700 new objects, importing and tracing spend a tenth of their time in the collector."""
    gc.set_threshold(50_000)


def set_live_objects_aside():
    """A full collection would otherwise walk through every object of torch and Lightning."""
    gc.collect()
    gc.freeze()


def _copied_registry(build):
    build = functools.cache(build)

    def from_torchlib(*args, **options):
        registry = copy.copy(build(*args, **options))
        registry.functions = {name: list(found) for name, found in registry.functions.items()}  # an export may add some
        return registry

    return staticmethod(from_torchlib)


_REPEATED = {
    # Each ONNX export parses the source of every operator that the exporter knows.
    ("torch.onnx._internal.exporter._registration", "ONNXRegistry.from_torchlib"): _copied_registry,
    # Each export looks up all of torch's operators, once for each of their namespaces.
    ("torch._export.utils", "_materialize_cpp_cia_ops"): functools.cache,
    # Once Lightning is imported, each operation on a fake tensor searches the disk for NVIDIA's driver.
    ("torch.cuda", "_device_count_nvml"): functools.cache,
    # Each Trainer reads the metadata of all installed packages.
    ("lightning.fabric.utilities.registry", "entry_points"): functools.cache,
    ("lightning_fabric.utilities.registry", "entry_points"): functools.cache,
}


def cache_repeated_work():
    """Only in modules that are imported already, so that a run of a few tests imports no more than it needs."""
    for module, path in [key for key in _REPEATED if key[0] in sys.modules]:
        cached, owner = _REPEATED.pop((module, path)), sys.modules[module]
        *parents, name = path.split(".")
        for parent in parents:
            owner = getattr(owner, parent, None)
        if hasattr(owner, name):
            setattr(owner, name, cached(getattr(owner, name)))
