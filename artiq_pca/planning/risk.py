"""The probability that a plan leaves no vacancy."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from artiq_pca.array_types import Mask
from artiq_pca.planning.plan import Plan

if TYPE_CHECKING:
    from artiq_pca.lab.tables import Losses


def predict_survival(plan: Plan, species_losses: Sequence["Losses"], duration_us: float) -> float:
    """Return the probability that all atoms that end in the target survive the plan, excluding imaging.

    `species_losses` is indexed by species ID - 1. `duration_us` is how long the plan takes.
    """
    if plan.validate_steps().vacancies:
        return 0.0
    target = plan.target_species
    total_risk = 0.0
    for index in range(target.max()):
        total_risk += compute_plan_risk(plan, target == index + 1, species_losses[index], duration_us)
    return math.exp(-total_risk)


def compute_plan_risk(plan: Plan, site_mask: Mask, losses: "Losses", duration_us: float) -> float:
    """Return minus the log survival probability of the atoms that end in `site_mask`.

    Unlike the probability, this still ranks plans when the probability underflows to 0.
    """
    transfers = int(plan.site_transfers[site_mask].sum())
    travel = float(plan.site_travel[site_mask].sum())
    return compute_total_risk(losses, transfers, travel, int(np.count_nonzero(site_mask)) * duration_us)


def compute_total_risk(losses: "Losses", transfers: int, travel: float, atom_us: float) -> float:
    """Return minus the log survival probability from totals over the atoms.

    `travel` is in sites, and `atom_us` is the sum of the atoms' waiting times in microseconds.
    """
    move_risk = compute_move_risk(losses.per_transfer, losses.per_site, transfers, travel)
    return atom_us / (1e6 * losses.lifetime_s) + move_risk


def compute_move_risk(per_transfer: float, per_site: float, transfers: Any, travel: Any) -> Any:
    """Return minus the logarithm of the probability of surviving `transfers` and `travel` (in sites).

    Those two are totals, or arrays by site. `per_transfer` and `per_site` are loss probabilities below 1.
    """
    return -transfers * math.log1p(-per_transfer) - travel * math.log1p(-per_site)
