"""Between a calibration and the tensors that a `state_dict`, a pickle or a file holds."""
