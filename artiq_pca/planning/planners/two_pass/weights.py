"""Cost weights of the two-pass planner: immediate costs, and heuristic estimates of later costs.

Costs are integers, in units where one ramp and one site of travel add up to `STEP`: about 0.25 us at t1 = 35
us and t2 = 30 us. Fractions, and lengths in sites, are fixed-point values scaled by `ONE`.
"""

from typing import NamedTuple

STEP = 256
ONE_BITS = 8
ONE = 1 << ONE_BITS


class CostWeights(NamedTuple):
    """The costs of one pass."""

    tones: int
    ramp: int
    site: int
    atom_move: int  # cost of one more atom: 0, unless there are too few tones or transfers are weighted
    atom_site: int  # the same, for each site that it travels


class HeuristicWeights(NamedTuple):
    """Weights that affect the quality of a plan, but never its validity.

    ``benchmarks/fit_two_pass.py`` fits them jointly, on random loads of several sizes and targets. The
    optimum is flat, and nearly independent of t1 and t2.
    """

    transfer: int  # cost of one atom's capture or release, in addition to the time
    room: int  # reservoir atoms per target site; a larger surplus gives more choice
    band: int  # widens the first search around the ideal lanes, by this fraction of the column's sites
    vacancy: int  # cost of leaving a site to `finish_plan`, per column that will enclose it
    # The first pass.
    outlook: int  # cost per site by which a lane's next atoms lie further out
    foresight: int  # the fraction of the outlook that comes from the atoms beyond the next one
    horizon: int  # the number of remaining columns at which the outlook has half its weight
    empty_lane: int  # assumed distance of a lane's missing atoms past its end
    reserve: int  # reward for using a lane that could supply every remaining column, times the scarcity
    overreach: int  # cost per site beyond the shortest bus that would fill the column
    lone_stop: int  # cost of a waypoint, divided among the atoms there
    resident: int  # reward for an atom that is already in the column
    waste: int  # the same, as the flow range's surplus shrinks: later columns cannot reach a skipped atom
    # The second pass.
    scatter: int  # cost per squared distance, in lanes, between an atom and its row's ideal source
    settled: int  # reward for an atom that is already in its row
    first_ramp: int  # cost of a new ramp for the first column: low, since later columns reuse it
    last_ramp: int  # the same for the last column


# Minimum time: deplete the lanes evenly, and use the same waypoints in all columns.
MIN_TIME_WEIGHTS = HeuristicWeights(
    transfer=0,
    room=340,
    band=8,
    vacancy=4000,
    outlook=350,
    foresight=120,
    horizon=850,
    empty_lane=720,
    reserve=75,
    overreach=530,
    lone_stop=1600,
    resident=110,
    waste=400,
    scatter=88,
    settled=0,
    first_ramp=11,
    last_ramp=570,
)
# Minimum transfers: leave atoms in place, and only avoid exhausting a lane.
MIN_TRANSFER_WEIGHTS = HeuristicWeights(
    transfer=100,
    room=900,
    band=64,
    vacancy=8000,
    outlook=10,
    foresight=168,
    horizon=2900,
    empty_lane=260000,
    reserve=1500,
    overreach=650,
    lone_stop=5000,
    resident=8000,
    waste=0,
    scatter=2,
    settled=2000,
    first_ramp=2,
    last_ramp=3000,
)
