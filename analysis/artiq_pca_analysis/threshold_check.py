"""Check the thresholds of a run's science images, in groups of equal tags and equal index within the shot."""

import numpy as np
import pandas as pd

from artiq_pca.array_types import Ints
from artiq_pca.imaging.science_thresholds import (
    AssemblyStatistics,
    ReferencePeaks,
    ScienceImages,
    ThresholdFit,
    ThresholdStatus,
    fit_thresholds,
    get_max_fit_images,
)
from artiq_pca.lab.setup import SpeciesSetup
from artiq_pca_analysis.images import read_exposure_signals, read_logged_species, read_site_species
from artiq_pca_analysis.runs import Run
from artiq_pca_analysis.species_views import count_species

STATUS_NAMES = [status.name.lower() for status in ThresholdStatus]
# The cycles whose assembly images give the reference peaks, and the signals that are fitted in one call.
MAX_REFERENCE_CYCLES = 200
BATCH_SIGNALS = 2**20


def check_science_thresholds(run: Run) -> None:
    """Set `run.threshold_fits` and the column `thresholds` of `run.measurements`, and update its counts."""
    table = run.measurements
    statuses = np.zeros((len(run.species), len(table)), int)
    for species, species_statuses in zip(run.species, statuses, strict=True):
        if reference := _estimate_reference(run, species):
            fit = _fit_images(run, species.id, reference)
            species_statuses[:] = fit.status
            run.threshold_fits[species.id] = (fit, reference)
    table["thresholds"] = pd.Categorical.from_codes(statuses.max(axis=0), STATUS_NAMES)
    refitted_rows = np.flatnonzero((statuses == ThresholdStatus.REFITTED).any(axis=0))
    _recount_atoms(run, refitted_rows)
    table.loc[table["thresholds"] == "unresolved", ["atoms", "on_target"]] = np.nan
    if len(run.species) > 1:
        if len(refitted_rows):
            count_species(run)
        for species, species_statuses in zip(run.species, statuses, strict=True):
            table[f"thresholds_{species.id}"] = pd.Categorical.from_codes(species_statuses, STATUS_NAMES)
            is_unresolved = species_statuses == ThresholdStatus.UNRESOLVED
            table.loc[is_unresolved, [f"atoms_{species.id}", f"on_target_{species.id}"]] = np.nan


def _find_usable_rows(run: Run) -> Ints:
    """Return the rows of the good science images whose shot has a known start, and is not in doubt."""
    table = run.measurements
    is_in_doubt = table["cycle"].isin(run.cycles["cycle"][run.cycles["in_doubt"]])
    return np.flatnonzero(table["good"] & (table["start_round"] >= 0) & ~is_in_doubt)


def _estimate_reference(run: Run, species: SpeciesSetup) -> ReferencePeaks | None:
    """Return the peaks in the first and last assembly images of the shots that have science images."""
    start_rows = np.unique(run.measurements["start_round"].to_numpy()[_find_usable_rows(run)])
    if not len(start_rows):
        return None
    start_rows = start_rows[:: -(-len(start_rows) // MAX_REFERENCE_CYCLES)]
    rows = np.union1d(start_rows, start_rows - run.rounds["round"].to_numpy()[start_rows])
    statistics = AssemblyStatistics(species.id, species.trap_source.trap_mask)
    statistics.add_images(read_exposure_signals(run, rows)[:, species.id - 1], read_logged_species(run, rows))
    return statistics.estimate_peaks()


def _fit_images(run: Run, species_id: int, reference: ReferencePeaks) -> ThresholdFit:
    """Return the fit of each science image's group. A bad frame keeps the calibration's thresholds."""
    table = run.measurements
    group_indices = table.groupby(["measurement", *run.tags], sort=False, dropna=False).ngroup().to_numpy()
    rows = _find_usable_rows(run)
    # Sample each group evenly, and split the groups into batches.
    groups = pd.Series(rows).groupby(group_indices[rows])
    strides = -(-groups.transform("size") // get_max_fit_images(run.traps.size))
    rows = rows[(groups.cumcount() % strides == 0).to_numpy(bool)]
    batch_indices = np.cumsum(np.bincount(group_indices[rows])) * run.traps.size // BATCH_SIGNALS
    group_fit = ThresholdFit.create_calibrated(group_indices.max() + 1)
    for _, batch in pd.Series(rows).groupby(batch_indices[group_indices[rows]]):
        batch_rows = batch.to_numpy()
        batch_groups, indices = np.unique(group_indices[batch_rows], return_inverse=True)
        images = _read_images(run, species_id, batch_rows)
        group_fit.assign_rows(batch_groups, fit_thresholds(images, indices, reference))
    fit = group_fit.select_rows(group_indices)
    fit.status[~table["good"].to_numpy()] = ThresholdStatus.CALIBRATED
    return fit


def _read_images(run: Run, species_id: int, rows: Ints) -> ScienceImages:
    shape = (len(rows), run.traps.size)
    before = read_site_species(run, run.measurements["start_round"].to_numpy()[rows]).reshape(shape)
    return ScienceImages(
        signals=read_exposure_signals(run, rows, science=True)[:, species_id - 1].reshape(shape),
        detected=(read_logged_species(run, rows, science=True).reshape(shape) & species_id) != 0,
        was_occupied=before == species_id,
        was_empty=before == 0,
    )


def _recount_atoms(run: Run, rows: Ints) -> None:
    target_species = np.array([target.species.ravel() for target in run.targets])
    for block in run.split_into_blocks(rows):
        detected = read_site_species(run, block, science=True).reshape(len(block), -1)
        expected = target_species[run.measurements["target"].to_numpy()[block]]
        run.measurements.loc[block, "atoms"] = np.count_nonzero(detected, axis=1)
        run.measurements.loc[block, "on_target"] = ((detected == expected) & (expected != 0)).sum(axis=1)
