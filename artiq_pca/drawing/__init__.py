"""Visualise plans as terminal text, as a plot and as an animation."""
