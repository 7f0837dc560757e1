"""A Spectrum AWG with no DDS option: its controller computes every sample of a round."""
