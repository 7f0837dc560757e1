"""Record whether each atom survived between two images, and its exposure to each cause of loss."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.jit import COMPILED
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca_analysis.images import AtomTransport, read_atom_transport, read_detections
from artiq_pca_analysis.runs import Run, RunSelections

# The causes of loss between two images, in the order used by every exposure vector.
CAUSES = ("transfer", "site", "second", "image")
# Replaying a plan of 30x30 takes about 0.1 ms with numba, and 50 times that without.
# A larger array gives the same statistics in fewer plans, but the loss map needs a minimum per site.
MAX_PLANS = 10_000 if COMPILED else 1000
MIN_PLANS = 300 if COMPILED else 100
REPLAYED_SITE_BUDGET = 9 * 10**6 if COMPILED else 9 * 10**5
# Replayed plans are cached for a second pass, up to this total number of sites.
MAX_CACHED_SITES = 2**24
# The maximum time between two images of the same atoms. A longer one is a clock error.
MAX_WAIT_S = 1e6


@dataclass
class AtomHistories:
    """The exposures of the tracked atoms, and which of them were lost.

    Sites are flat indices. `exposure[site]` sums the exposure vectors of all atoms expected there.
    """

    exposure: Floats
    lost_sites: Ints
    lost_exposure: Floats
    # Sites that a plan left empty, and how many of them the next image showed full.
    expected_empty: int
    appeared: int
    # Atoms that a plan did not touch, and how many of them the next image missed.
    untouched: int
    vanished: int
    # By the set of AODs that carried an atom, as a bit mask: the sum of exposure vectors, and the atoms lost.
    aod_exposure: Floats
    aod_lost: Ints


class _ReplayedBlock(NamedTuple):
    """Arrays by (plan, site), and the seconds from each plan's image to the next."""

    transport: AtomTransport
    detected: Mask
    seconds: Floats


class PlanSample:
    """The logged plans: all, or up to about `most_plans` in blocks spread evenly over the cycles."""

    def __init__(self, parts: RunSelections, most_plans: int | None) -> None:
        self._traps = parts[0][0].traps.ravel()
        self._aod_count = max(run.settings["aod.count"] for run, _ in parts)
        most_plans = most_plans or int(
            np.clip(REPLAYED_SITE_BUDGET // self._traps.size, MIN_PLANS, MAX_PLANS)
        )
        blocks = [
            (run, block)
            for run, rows in parts
            for block in run.split_into_blocks(_find_verified_rounds(run, rows))
        ]
        self.plans_logged = sum(len(block) for _, block in blocks)
        sampled_block_count = max(1, round(len(blocks) * most_plans / max(self.plans_logged, 1)))
        if sampled_block_count < len(blocks):
            blocks = [
                blocks[index] for index in np.linspace(0, len(blocks) - 1, sampled_block_count).astype(int)
            ]
        self.blocks = blocks
        self.plans = sum(len(block) for _, block in blocks)
        self._cached_blocks = (
            list(_replay_blocks(blocks)) if self.plans * self._traps.size <= MAX_CACHED_SITES else None
        )

    def build_histories(self, excluded_sites: Mask | None = None) -> AtomHistories:
        """Return the histories, without atoms that start or end on the flat mask `excluded_sites`."""
        exposure = np.zeros((self._traps.size, len(CAUSES)))
        lost_sites = []
        lost_exposure = []
        counts = np.zeros(4, np.int64)
        aod_exposure = np.zeros((2**MAX_AODS, len(CAUSES)))
        aod_lost = np.zeros(2**MAX_AODS, np.int64)
        for transport, detected, seconds in self._cached_blocks or _replay_blocks(self.blocks):
            origin, transfers, travel, aods = transport
            expected = origin >= 0
            empty = self._traps & (origin < 0)
            if excluded_sites is not None:
                expected &= ~(excluded_sites | excluded_sites[origin])
                empty &= ~excluded_sites
                transfers = transfers * expected
                travel = travel * expected
            exposure += np.stack(
                [transfers.sum(0), travel.sum(0, float), seconds @ expected, expected.sum(0)], 1
            )
            plan, site = np.nonzero(expected > detected)
            lost_sites.append(site)
            lost_exposure.append(
                np.stack([transfers[plan, site], travel[plan, site], seconds[plan], np.ones(len(site))], 1)
            )
            untouched = expected & ~transport.moved
            counts += [
                np.count_nonzero(grid) for grid in (empty, empty & detected, untouched, untouched > detected)
            ]
            if self._aod_count > 1:
                aod_lost += np.bincount(aods[plan, site], minlength=len(aod_lost))
                for cause, exposures in enumerate((transfers, travel, seconds[:, None] * expected, expected)):
                    aod_exposure[:, cause] += np.bincount(
                        aods.ravel(), np.asarray(exposures, float).ravel(), len(aod_lost)
                    )
        expected_empty, appeared, untouched_atoms, vanished = counts.tolist()
        return AtomHistories(
            exposure=exposure,
            lost_sites=np.concatenate(lost_sites),
            lost_exposure=np.concatenate(lost_exposure),
            expected_empty=expected_empty,
            appeared=appeared,
            untouched=untouched_atoms,
            vanished=vanished,
            aod_exposure=aod_exposure,
            aod_lost=aod_lost,
        )


def _find_verified_rounds(run: Run, rows: Ints) -> Ints:
    """Return the rows of the rounds whose moves were followed by a good image of the same atoms."""
    rounds = run.rounds
    round_rows = run.get_round_rows(rows)
    has_valid_gap = rounds["timeline_s"].diff().between(0, MAX_WAIT_S)
    verified = np.append(((rounds["round"] > 0) & rounds["good"] & has_valid_gap).to_numpy()[1:], False)
    return round_rows[verified[round_rows]]


def _replay_blocks(blocks: list[tuple[Run, Ints]]) -> Iterator[_ReplayedBlock]:
    for run, block in blocks:
        detected = read_detections(run, block + 1)
        timeline_s = run.rounds["timeline_s"].to_numpy()
        seconds = timeline_s[block + 1] - timeline_s[block]
        yield _ReplayedBlock(read_atom_transport(run, block), detected.reshape(len(block), -1), seconds)
