"""Looking over a finished calibration. Nothing here changes a threshold."""
