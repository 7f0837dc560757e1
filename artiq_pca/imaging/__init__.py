"""Detection of site occupancy in camera frames, and its calibration."""
