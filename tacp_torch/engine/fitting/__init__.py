"""From labelled rows to a calibration: score the true labels, tune, and take the quantile."""
