"""Readers for users' files: grids, targets, positions and camera frames."""
