"""Classical motion of one atom in Gaussian beams, used by the virtual lab, `auto` and the analysis.

Lengths are in micrometres, times in microseconds, and energies in microkelvin.
"""
