"""Compare two-pass with PCA: mean move time and transfers by size, reservoir, target and tones.

For its planning time, run planning.py.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

import artiq_pca
from artiq_pca.array_types import Mask
from artiq_pca.lab.geometry import create_unit_grid
from artiq_pca.lab.target_pattern import build_pattern_masks

SIZES = ((14, 21), (20, 30), (32, 47), (100, 143))
LARGE = 50  # from this target side on, a tenth of the loads suffices, and PCA is too slow to be of interest
SEED = 2026  # differs from the seeds that the weights were fitted on
BLOCK_ROW = "1" * 8 + "0" * 8 + "1" * 8
BLOCKS = (BLOCK_ROW,) * 8 + ("0" * 24,) * 8 + (BLOCK_ROW,) * 8


def print_row(name: str, loads: list[Mask], target: Mask, with_pca: bool = True, **options: Any) -> None:
    """Print the mean time, its standard error and the mean transfers of each planner."""
    cells = []
    for planner in ["two-pass", "gentle"] + ["pca"] * with_pca:
        costs = [artiq_pca.plan(load, target, planner, **options).cost() for load in loads]
        times = np.array([cost.time_us / 1e3 for cost in costs])
        transfers = np.mean([cost.atom_transfers for cost in costs])
        cells.append(f"{times.mean():8.2f} +-{times.std() / len(times) ** 0.5:5.2f} {transfers:6.0f}")
    print(f"{name:36}", *cells, sep="  ", flush=True)


def generate_loads(target: Mask, count: int, p: float = 0.5) -> list[Mask]:
    rng = np.random.default_rng(SEED)
    loads = list[Mask]()
    while len(loads) < count:
        if (load := rng.random(target.shape) < p).sum() >= target.sum():
            loads.append(load)
    return loads


def build_target(
    pattern: str | tuple[str, ...], side: int = 30, corner: tuple[int, int] | None = None
) -> Mask:
    return build_pattern_masks(pattern, create_unit_grid((side, side)), corner)[0]


def iter_other_cases() -> Iterator[tuple[str, Mask, float, dict[str, Any]]]:
    square = build_target("20x20")
    yield "20x20 in a corner", build_target("20x20", corner=(0, 0)), 0.5, {}
    yield "four blocks of 8x8", build_target(BLOCKS), 0.5, {}
    for pattern in ("1x20", "ring:20x20", "checkerboard:20x20", "honeycomb:20x20", "kagome:20x20"):
        yield f"{pattern}, cleared inside", build_target(pattern), 0.5, {"clear": "inside"}
    yield "14x14, p = 0.3", build_target("14x14"), 0.3, {}
    for p in (0.7, 0.95):
        yield f"20x20, p = {p}", square, p, {}
    for tones in ((16, 16), (16, 5), (20, 1), (1, 1)):
        yield f"20x20, tones {tones}", square, 0.5, {"tones": tones}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=400)
    count = parser.parse_args().shots
    print(f"{'ms, its error, transfers':36}  {'two-pass':>23}  {'gentle':>23}  {'pca':>23}")
    for side, array in SIZES:
        target = build_target(f"{side}x{side}", array)
        small = side < LARGE
        print_row(
            f"{side}x{side} in {array}x{array}",
            generate_loads(target, count if small else count // 10),
            target,
            small,
        )
    # Cut from the same large loads, so that the arrays differ in nothing but their size.
    large = np.random.default_rng(SEED).random((count, 50, 50)) < 0.5
    for array in (30, 31, 32, 33, 34, 35, 40, 49, 50):
        window = slice(15 - (array - 20) // 2, 15 - (array - 20) // 2 + array)
        loads = [load for load in large[:, window, window] if load.sum() >= 400]
        print_row(f"20x20 in {array}x{array}, nested", loads, build_target("20x20", array))
    for name, target, p, options in iter_other_cases():
        print_row(name, generate_loads(target, count // 2, p), target, **options)


if __name__ == "__main__":
    main()
