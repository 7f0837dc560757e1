"""The `direct` planner: repair applied to a whole load, so that most target atoms are never transferred."""

from artiq_pca.planning.move_table import MoveTable
from artiq_pca.planning.planners.grid_repair import finish_plan
from artiq_pca.planning.problem import Problem


def plan_direct(problem: Problem) -> MoveTable:
    """Fill each vacancy from a reservoir atom, as a repair round does."""
    return finish_plan(problem)
