"""Sorting, counting, draws and chunks: the only code that asks torch where a call runs. Private.

Each function has a plain torch path, which GPUs, compile and export take. Some have a shortcut for real CPU tensors,
where NumPy sorts and compares many times faster. A shortcut only orders, compares and counts, so the two give
identical results.
"""
