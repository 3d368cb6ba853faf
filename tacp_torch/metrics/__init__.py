"""Measures of prediction sets.

`functional` holds the formulas, on counts, and needs only torch. `classes` wraps them for torchmetrics,
which is an optional dependency, so nothing is imported here.
"""
