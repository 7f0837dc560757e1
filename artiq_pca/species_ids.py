"""Species IDs, as stored in occupancy arrays and in masks of the species that a trap accepts."""

SPECIES = FIRST, SECOND = 1, 2
# EITHER: a trap that accepts both species. OBSTACLE: a site detected as both, which no tweezer may touch.
EITHER = OBSTACLE = FIRST | SECOND
