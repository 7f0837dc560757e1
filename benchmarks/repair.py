"""Compare repair with the minimum transfers of any plan, for holes in a 20x20 target in 30x30.

Every hole must be connected to the reservoir by sites that are empty at some time. So a plan moves at least
the atoms on the minimum-weight tree that connects them (a Steiner tree, found exactly here), and one
reservoir atom per hole.
"""

import argparse
import time

import numpy as np

import artiq_pca
from artiq_pca.array_types import Mask


def compute_min_transfers(filled: Mask) -> int:
    """Return the lower bound for a rectangular target with the sites `filled`, by Dreyfus and Wagner's
    method.
    """
    weights = np.pad(filled.astype(int), 1)
    holes = np.argwhere(~filled) + 1
    # trees[s][site] is the weight of the lightest tree over the set of holes s and that site.
    trees = np.full((2 ** len(holes), *weights.shape), filled.size)
    for bit, hole in enumerate(holes):
        trees[1 << bit][tuple(hole)] = 0
    for subset in range(1, len(trees)):
        tree = trees[subset]
        if parts := [part for part in range(1, subset) if part & subset == part]:
            tree[:] = (trees[parts] + trees[parts[::-1]]).min(axis=0) - weights
        previous_sum = None
        while previous_sum != (previous_sum := tree.sum()):
            for tree_view, weight in ((tree, weights), (tree.T, weights.T)):
                np.minimum(tree_view[1:], tree_view[:-1] + weight[1:], out=tree_view[1:])
                np.minimum(tree_view[:-1], tree_view[1:] + weight[:-1], out=tree_view[:-1])
    return 2 * (int(trees[-1][0, 0]) + len(holes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=200)
    shots = parser.parse_args().shots
    rng = np.random.default_rng(0)
    window = np.s_[5:25, 5:25]
    target = np.zeros((30, 30), bool)
    target[window] = True
    print("holes  transfers  bound  at the bound  each hole alone  atoms a capture  time ms  planning us")
    for count in (1, 2, 3, 5, 8):
        rows = []
        for _ in range(shots):
            occupancy = target | (rng.random(target.shape) < 0.1)
            holes = np.array(np.divmod(rng.choice(400, count, replace=False), 20))
            occupancy[window][tuple(holes)] = False
            started = time.perf_counter()
            plan = artiq_pca.plan(occupancy, target)
            seconds = time.perf_counter() - started
            cost = plan.cost()
            bound = compute_min_transfers(occupancy[window])
            independent_transfers = 2 * (np.minimum(holes, 19 - holes).min(axis=0) + 1).sum()
            transfers = cost.atom_transfers
            rows.append(
                (
                    transfers,
                    bound,
                    transfers == bound,
                    independent_transfers,
                    cost.captures,
                    cost.time_us,
                    seconds,
                )
            )
        transfers, bound, exact, independent_transfers, captures, time_us, _ = np.mean(rows, axis=0)
        planning_us = 1e6 * np.median(rows, axis=0)[-1]
        print(
            f"{count:5}  {transfers:9.1f}  {bound:5.1f}  {exact:12.0%}  {independent_transfers:15.1f}  "
            f"{transfers / 2 / captures:15.2f}  {time_us / 1e3:7.2f}  {planning_us:11.0f}"
        )


if __name__ == "__main__":
    main()
