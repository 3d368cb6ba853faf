"""What `tacp check` tries.

A fault in the library's own code is the same on every device, so comparing two devices cannot show it. Results are
therefore held to a reference: the published formulas in NumPy and float64, which share no code with the engine and
are written to be plain, not quick.

A check is a function that raises a `Mismatch`. To add one, list it in `checks` of `cli/work/check.py`, and add a
fault that it catches to `tests/cli/test_cli_check_faults.py`. A new option needs only a line in `options.py`, and its
formula in `reference.py`.
"""
