"""Compile a Plan to a Program: tones, amplitudes, limits and the event budget."""
