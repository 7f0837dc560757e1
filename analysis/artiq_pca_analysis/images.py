"""Read a run's images and plans from its log, for the run's species.

`rows` are ascending row indices of `Run.rounds`, or with `science` of `Run.measurements`.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.imaging.science_thresholds import ThresholdStatus
from artiq_pca.lab.setup import SpeciesSetup
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.log.reader import LogReader
from artiq_pca_analysis.opening import open_log
from artiq_pca_analysis.runs import Run

if TYPE_CHECKING:
    from artiq_pca.planning.plan import Plan


class AtomTransport(NamedTuple):
    """The transport of the atom that ends on each site, as arrays by (plan, flat site)."""

    # The flat site that the atom started from; -1 where no atom of the run's species ends.
    origin: Ints
    transfers: Ints
    # In sites: lengths over the distance between the two closest traps.
    travel: Floats
    # Bit k is set if AOD k carried it.
    aods: Ints

    @property
    def moved(self) -> Mask:
        """The sites on which a moved atom ends. A chain's atoms move without a transfer."""
        return (self.transfers > 0) | (self.travel > 0)


def read_logged_species(run: Run, rows: Ints, science: bool = False) -> NDArray[np.uint8]:
    """Return `read_site_species` as it was logged, by the calibration's thresholds."""
    return _read_blocks(run, LogReader.read_image_classifications, rows, science)


def read_site_species(run: Run, rows: Ints, science: bool = False) -> NDArray[np.uint8]:
    """Return the species on each site, as (image, *sites): 0 for none, and 3 where both were detected.

    Science images are classified by `run.threshold_fits`.
    """
    states = read_logged_species(run, rows, science)
    if not science:
        return states
    flat_states = states.reshape(len(rows), run.traps.size)
    for species_id, (fit, reference) in run.threshold_fits.items():
        indices = np.flatnonzero(fit.status[rows] == ThresholdStatus.REFITTED)
        for block in run.split_into_blocks(indices):
            signals = read_exposure_signals(run, rows[block], science)[:, species_id - 1]
            species_bits = flat_states[block] & species_id
            occupancy = fit.select_rows(rows[block]).classify_sites(
                signals.reshape(species_bits.shape), species_bits != 0, reference
            )
            flat_states[block] ^= species_bits ^ (occupancy * np.uint8(species_id))
    return flat_states.reshape(states.shape)


def read_tracked_species(run: Run, rows: Ints) -> NDArray[np.uint8]:
    """Return the state that each round's decision and plan start from, encoded as in `read_site_species`."""
    return _read_blocks(
        run, lambda log, start, stop, science: log.read_image_tracked(start, stop), rows, False
    )


def read_tracked_occupancy(run: Run, rows: Ints) -> Mask:
    """Return the sites that hold the run's species in `read_tracked_species`."""
    return read_tracked_species(run, rows) == run.species_id


def read_run_occupancy(run: Run, rows: Ints, science: bool = False) -> Mask:
    """Return the sites that hold the run's species, as (image, *sites). State 3 counts as neither."""
    return read_site_species(run, rows, science) == run.species_id


def read_site_states(run: Run, rows: Ints, science: bool = False) -> Mask | Ints:
    """Return `read_site_species` if `run` shows several species, and otherwise `read_run_occupancy`."""
    if len(run.species) > 1:
        return read_site_species(run, rows, science)
    return read_run_occupancy(run, rows, science)


def read_detections(run: Run, rows: Ints) -> Mask:
    """Return the sites that were bright in the exposure of the run's species, including state 3."""
    return (read_site_species(run, rows) & run.species_id) != 0


def read_signals(run: Run, rows: Ints, science: bool = False) -> Floats:
    """Return the signals in the exposures of the run's species, in camera counts, as (image, *sites)."""
    return read_exposure_signals(run, rows, science)[:, run.species_id - 1]


def read_exposure_signals(run: Run, rows: Ints, science: bool = False) -> Floats:
    """Return the signals of every species of the lab, in camera counts, as (image, species, *sites)."""
    return _read_blocks(run, LogReader.read_image_signals, rows, science)


def read_plans(run: Run, rows: Ints) -> list["Plan"]:
    """Return the validated plans of the rounds `rows`, which should be close together in the log."""
    with open_log(run.path) as log:
        return log.read_image_plans(rows)


def read_atom_transport(run: Run, rows: Ints) -> AtomTransport:
    """Trace the atoms through the plans of the rounds `rows`, which should be close together in the log."""
    plans = read_plans(run, rows)

    def stack_attribute(name: str, dtype: type) -> NDArray[Any]:
        return np.array([getattr(plan, name) for plan in plans], dtype).reshape(len(rows), -1)

    origin = stack_attribute("site_origin", np.int32)
    start_species = np.take_along_axis(stack_attribute("initial_species", np.uint8), origin, axis=1)
    origin[start_species != run.species_id] = -1
    travel = np.array(
        [
            compute_site_travel(plan, run.species, run.get_layout(row)).ravel()
            for plan, row in zip(plans, rows, strict=True)
        ],
        np.float32,
    )
    is_tracked = origin >= 0
    transfers = stack_attribute("site_transfers", np.int32)
    aods = stack_attribute("site_aods", np.uint8)
    return AtomTransport(origin, transfers * is_tracked, travel * is_tracked, aods * is_tracked)


def compute_site_travel(
    plan: "Plan", all_species: Sequence[SpeciesSetup], start_layout: Layout
) -> Floats | Ints:
    """Return `Plan.site_travel`, with the true distances from `start_layout` where traps are respaced."""
    travel = plan.site_travel
    for species in all_species:
        source = species.trap_source
        if source.is_respaced:
            starts_um = source.get_positions_um(start_layout).reshape(-1, 2)[plan.site_origin]
            distances_um = np.linalg.norm(source.get_positions_um(Layout.SORTED) - starts_um, axis=-1)
            travel = np.where(source.trap_mask, distances_um * plan.final / plan.geometry.pitch_um, travel)
    return travel


def _read_blocks(run: Run, read: Callable[..., Any], rows: Ints, science: bool) -> NDArray[Any]:
    """Call the `LogReader` method `read` for each block of `rows`, and concatenate those rows."""
    with open_log(run.path) as log:
        parts = [
            read(log, block[0], block[-1] + 1, science=science)[block - block[0]]
            for block in run.split_into_blocks(rows)
        ]
        if parts:
            return np.concatenate(parts)
        return read(log, 0, 0, science=science)
