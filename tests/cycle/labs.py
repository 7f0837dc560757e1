"""Small labs with a chain, and with two species, as changes by dotted key."""

CHAIN = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 12, "target.pattern": "1x4"}
RESPACED = CHAIN | {"target.spacing_um": 7.0}
TWO_SPECIES = {
    "traps.rows": 6,
    "traps.columns": 6,
    "traps.loading_probability": 0.3,
    "target.pattern": "2x2",
    "second_species.species": "Cs133",
    "second_species.loading_probability": 0.3,
    "second_species.exposure_ms": 8,
    "cycle.planner": "hha",  # needs no JIT compilation
}
TWO_CHAINS = CHAIN | {
    "traps.rows": 2,
    "target.pattern": "2x3",
    "aod.count": 2,
    "second_species.species": "Cs133",
    "second_species.traps": "stripes",
}
