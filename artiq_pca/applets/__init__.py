"""Live views for ARTIQ's dashboard. Each draws one dataset that `experiments.live` broadcasts."""

# The format version of those datasets. The master and the dashboard may run different releases.
VIEW_VERSION = 4

# A site's state in a view is a bit mask of these flags.
TRAP = 1
ATOM = 2
TARGET = 4
MUST_BE_EMPTY = 8
# The atom is of the second species; the target requires that species; the atom's species is wrong.
SECOND = 16
TARGET_SECOND = 32
WRONG_SPECIES = 64

# The title by module name and dataset suffix. Every run of cycles creates these applets.
APPLETS = {
    "camera": "Camera",
    "moves": "Before and after",
    "rates": "Filling and defect-free rate",
    "signals": "Signal histogram",
}
# These applets are created once they have data.
ON_DEMAND_APPLETS = {"survival": "Survival", "timing": "Scan timing"}
