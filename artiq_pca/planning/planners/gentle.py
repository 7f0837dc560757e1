"""The `gentle` planner: two-pass weighted for few transfers, for labs with both time and transfer losses."""

from artiq_pca.planning.move_table import MoveTable
from artiq_pca.planning.planners.two_pass import plan_two_pass
from artiq_pca.planning.planners.two_pass.weights import MIN_TRANSFER_WEIGHTS
from artiq_pca.planning.problem import Problem


def plan_gentle(problem: Problem) -> MoveTable:
    """Return the two-pass plan under `MIN_TRANSFER_WEIGHTS`."""
    return plan_two_pass(problem, MIN_TRANSFER_WEIGHTS)
