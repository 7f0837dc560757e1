"""Calibrate the AOD's frequencies and amplitudes, using only the RF outputs and camera frames."""
