"""Split a run of two species into single-species views, so that one model serves both.

The view of a species is an ordinary run. Its traps are those that can hold the species, and its targets are
the sites of that species. A target site of the other species is treated as a site to clear.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from artiq_pca.array_types import Ints, Mask
from artiq_pca.cycle.records import BOTH, CycleTarget
from artiq_pca.lab.setup import SpeciesSetup
from artiq_pca.species_ids import SPECIES
from artiq_pca_analysis.images import read_site_species, read_tracked_species
from artiq_pca_analysis.runs import NO_IMAGE_OUTCOMES, Run

# Each of these has a column per species, such as `atoms_2`. A view has its column without the suffix.
SPECIES_COLUMNS = (
    "atoms",
    "vacancies",
    "strays",
    "on_target",
    "filling",
    "target_sites",
    "timeline_s",
    "thresholds",
)


def count_species(run: Run) -> None:
    """Add the per-species columns, `wrong_species` and `both` to the tables of a run of two species."""
    rounds = run.rounds
    cycles = run.cycles
    measurements = run.measurements
    round_counts = _count_sites(run, np.repeat(cycles["target"].to_numpy(), cycles["rounds"]), science=False)
    measurement_counts = _count_sites(run, measurements["target"].to_numpy(), science=True)
    last = round_counts.reindex(cycles["last_good_round"], fill_value=0).reset_index(drop=True)
    cycles["wrong_species"] = last["wrong_species"]
    rounds[["wrong_species", "both"]] = round_counts[["wrong_species", "both"]]
    for species in SPECIES:
        atoms, on_target, strays = (f"{name}_{species}" for name in ("atoms", "on_target", "strays"))
        sites = np.array([np.count_nonzero(target.species == species) for target in run.targets])[
            cycles["target"]
        ]
        rounds[[atoms, strays]] = round_counts[[atoms, strays]]
        rounds[f"vacancies_{species}"] = np.repeat(sites, cycles["rounds"]) - round_counts[on_target]
        cycles[f"target_sites_{species}"] = sites
        cycles[strays] = last[strays]
        cycles[f"vacancies_{species}"] = sites - last[on_target]
        cycles[f"filling_{species}"] = 1 - (sites - last[on_target]) / np.maximum(sites, 1)
        for name in (atoms, on_target):
            measurements[name] = measurement_counts[name].astype(float).where(measurements["good"])


def build_run_view(run: Run, species: SpeciesSetup) -> Run:
    """Return `run` restricted to `species`. A cycle is defect-free if this species' part of it is."""
    lab = species.lab
    traps = species.trap_source.trap_mask
    cycles, rounds, measurements = (
        _select_species_columns(table, species.id) for table in (run.cycles, run.rounds, run.measurements)
    )
    is_defect_free = (cycles["vacancies"] + cycles["strays"] == 0) & (cycles["last_good_round"] >= 0)
    cycles["defect_free"] = is_defect_free & ~cycles["outcome"].isin(NO_IMAGE_OUTCOMES)
    cycles["outcome"] = cycles["outcome"].mask(cycles["defect_free"], "defect_free")
    # The atoms of the first species also wait while the second is imaged.
    last_due_s = run.rounds[f"timeline_s_{run.species[-1].id}"] + run.imaging_s / len(run.species)
    species_due_s = rounds["timeline_s"] + 1e-3 * (lab.sequence.camera_exposure_ms + lab.sequence.readout_ms)
    rounds["wait_s"] = rounds["wait_s"].fillna(0) + last_due_s - species_due_s
    started_s = np.append(rounds["timeline_s"], np.nan)[measurements["start_round"]]
    measurements["held_s"] = measurements["timeline_s"] - started_s
    targets = [
        CycleTarget(target.name, target.species == species.id, traps & _build_clear_mask(target, species.id))
        for target in run.targets
    ]
    tables = {"cycles": cycles, "rounds": rounds, "measurements": measurements}
    return replace(run, **tables, lab=lab, traps=traps, targets=targets, species=(species,), parent_run=run)


def _select_species_columns(table: pd.DataFrame, species: int) -> pd.DataFrame:
    columns = {name: table[f"{name}_{species}"] for name in SPECIES_COLUMNS if f"{name}_{species}" in table}
    return table.drop(columns=[f"{name}_{species_id}" for name in columns for species_id in SPECIES]).assign(
        **columns
    )


def _build_clear_mask(target: CycleTarget, species: int) -> Mask:
    return target.clear | ((target.species != 0) & (target.species != species))


def _count_sites(run: Run, targets: Ints, science: bool) -> pd.DataFrame:
    """Return the site counts of every image. `targets` holds the index of each image's target."""
    target_species = np.array([target.species.ravel() for target in run.targets])
    must_be_empty = {
        item: np.array([_build_clear_mask(target, item).ravel() for target in run.targets])
        for item in SPECIES
    }
    tables = []
    for block in run.split_into_blocks(np.arange(len(targets))) or [np.arange(0)]:
        detected = read_site_species(run, block, science).reshape(len(block), run.traps.size)
        # Defects are counted in the state that the cycle acted on.
        state = detected if science else read_tracked_species(run, block).reshape(detected.shape)
        expected = target_species[targets[block]]
        sites = {
            "wrong_species": (expected != 0) & (state != 0) & (state != expected),
            "both": detected == BOTH,
        }
        for species in SPECIES:
            sites[f"atoms_{species}"] = detected & species != 0
            sites[f"on_target_{species}"] = (state == species) & (expected == species)
            sites[f"strays_{species}"] = (state & species != 0) & must_be_empty[species][targets[block]]
        tables.append(pd.DataFrame({name: np.count_nonzero(item, axis=1) for name, item in sites.items()}))
    return pd.concat(tables, ignore_index=True)
