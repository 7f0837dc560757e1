"""Fit the weights of `two-pass` or of `gentle` with an evolution strategy, and print them.

The score is the mean, over several arrays and targets, of the logarithm of a plan's mean cost. For `gentle`
that cost counts transfers as well as time. The result is judged on loads that the fit has not seen, beside
the weights in use. Copy it into planning/planners/two_pass/weights.py only if it is clearly better there.
"""

import argparse

import numpy as np

from artiq_pca import Plan
from artiq_pca.lab.geometry import create_unit_grid
from artiq_pca.lab.target_pattern import build_pattern_masks
from artiq_pca.planning.hardware import AodSpec
from artiq_pca.planning.planners.two_pass import plan_two_pass
from artiq_pca.planning.planners.two_pass.weights import (
    MIN_TIME_WEIGHTS,
    MIN_TRANSFER_WEIGHTS,
    ONE,
    STEP,
    HeuristicWeights,
)
from artiq_pca.planning.problem import Problem

# A target pattern, the side of its array, and the loading probability.
CASES = (("14x14", 21, 0.5), ("20x20", 30, 0.5), ("32x32", 47, 0.5), ("20x20", 35, 0.5), ("20x20", 30, 0.7))
CASES += (("checkerboard:20x20", 24, 0.5), ("kagome:20x20", 24, 0.5))
T1_US = 35.0
T2_US = 30.0
TONES = 512
CHILDREN = 24
PARENTS = 6


def generate_problems(loads: int, random: np.random.Generator) -> list[list[Problem]]:
    """Return, for each case, `loads` problems that have enough atoms."""
    cases = []
    for pattern, side, probability in CASES:
        target, empty_mask = build_pattern_masks(pattern, create_unit_grid((side, side)), None)
        drawn = (random.random(target.shape) < probability for _ in range(4 * loads))
        sufficient_loads = [load for load in drawn if load.sum() >= target.sum()][:loads]
        fields = (target.astype(np.uint8), empty_mask, ~empty_mask, (AodSpec(TONES, TONES),))
        cases.append([Problem(load.astype(np.uint8), *fields) for load in sufficient_loads])
    return cases


def score_weights(weights: HeuristicWeights, cases: list[list[Problem]]) -> float:
    """Return the mean log cost of `weights`. Lower is better; a difference of 0.01 is 1 % of the cost."""
    transfer_us = weights.transfer / STEP * (T1_US + T2_US)

    def compute_cost_us(problem: Problem) -> float:
        arrays = (problem.occupancy, problem.target, problem.clear, problem.traps)
        cost = Plan(*arrays, plan_two_pass(problem, weights)).cost(T1_US, T2_US)
        return cost.time_us + transfer_us * cost.atom_transfers

    return float(np.mean([np.log(np.mean([compute_cost_us(problem) for problem in case])) for case in cases]))


def fit_weights(
    start: HeuristicWeights, generations: int, loads: int, random: np.random.Generator
) -> HeuristicWeights:
    """Optimise the logarithms of the weights. `transfer` defines the objective, so it is fixed."""

    def decode_weights(point: np.ndarray) -> HeuristicWeights:
        weights = HeuristicWeights(*(max(0, round(value)) for value in np.expm1(point)))
        # `foresight` is a fraction, and the reservoir must hold at least the target.
        foresight = min(weights.foresight, ONE)
        supply_ratio = max(weights.room, ONE)
        return weights._replace(transfer=start.transfer, foresight=foresight, room=supply_ratio)

    centre = np.log1p(start)
    for generation in range(generations):
        # All children of a generation share the same loads; each generation draws new ones.
        cases = generate_problems(loads, random)
        spread = 0.4 * 0.25 ** (generation / generations)
        children = centre + spread * random.standard_normal((CHILDREN, len(centre)))
        ranks = np.argsort([score_weights(decode_weights(child), cases) for child in children])
        centre = children[ranks[:PARENTS]].mean(axis=0)
    return decode_weights(centre)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("planner", choices=("two-pass", "gentle"))
    parser.add_argument("--generations", type=int, default=40)
    parser.add_argument("--loads", type=int, default=10, help="for each case, in each generation")
    parser.add_argument("--scramble", type=float, default=1.0, help="start up to this factor off, at random")
    args = parser.parse_args()
    random = np.random.default_rng(0)
    if args.planner == "gentle":
        current_weights = MIN_TRANSFER_WEIGHTS
    else:
        current_weights = MIN_TIME_WEIGHTS
    factors = args.scramble ** random.uniform(-1, 1, len(current_weights))
    start = HeuristicWeights(*np.rint(current_weights * factors).astype(int).tolist())
    start = start._replace(
        transfer=current_weights.transfer, foresight=min(start.foresight, ONE), room=max(start.room, ONE)
    )
    fitted = fit_weights(start, args.generations, args.loads, random)
    validation_cases = generate_problems(200, random)
    print(fitted)
    for name, weights in (("start", start), ("fitted", fitted)):
        ratio = np.exp(
            score_weights(weights, validation_cases) - score_weights(current_weights, validation_cases)
        )
        print(f"{name}: {ratio:.3f} times the cost of the weights in use, on unseen loads")


if __name__ == "__main__":
    main()
