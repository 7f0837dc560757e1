"""The Spectrum AWG back end: its controller's service, DDS commands, RF limits and a mock driver."""
