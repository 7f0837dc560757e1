"""The alignment options of the dashboard. No imports, since ARTIQ loads this on every repository scan."""

BOTH, LIGHT, ATOMS = METHODS = ("light, then atoms", "light", "atoms")
# The only method that sends no tweezer light to the camera.
DEFAULT_METHOD = ATOMS
SPOTS_PER_LINE = 60
TOLERANCE_SITES = 0.2
