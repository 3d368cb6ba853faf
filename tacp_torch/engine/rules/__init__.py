"""From a calibration to sets: their definition, the kernels that apply it, and what wraps those."""
