"""The rearrangement cycle: its host-side state machine and its records."""
