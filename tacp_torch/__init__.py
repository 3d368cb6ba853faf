"""Conformal prediction sets for long-tailed classification."""
