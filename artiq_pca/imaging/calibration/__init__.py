"""Locate the sites in camera frames and fit their detection filter and thresholds."""

from artiq_pca.imaging.calibration.record import Calibration

__all__ = ["Calibration"]
