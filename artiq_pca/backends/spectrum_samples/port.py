"""The player is that of the DDS back end: a kernel starts each round with one TTL."""

from artiq_pca.backends.spectrum.port import make_player

__all__ = ["make_player"]
