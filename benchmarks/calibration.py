"""Measure how often a blind calibration is correct, over random labs. Needs the `test` extra."""

import argparse
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.imaging.random_scenes import generate_trial

OUTCOMES = ("right", "refused", "wrong")


def run_trial(seed: int) -> tuple[str, str, str]:
    trial = generate_trial(seed)
    outcome, reason = trial.evaluate_calibration()
    return trial.use, outcome, f"seed {seed} {outcome}: {reason} ({trial.description})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--labs", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=20_000)
    args = parser.parse_args()
    counts = defaultdict(Counter)
    with ProcessPoolExecutor() as pool:
        for use, verdict, description in pool.map(
            run_trial, range(args.first_seed, args.first_seed + args.labs)
        ):
            counts[use][verdict] += 1
            if verdict != "right":
                print(description, flush=True)
    print(f"\n{'frames':12}", *(f"{outcome:>8}" for outcome in OUTCOMES))
    for use, count in sorted(counts.items()):
        print(f"{use:12}", *(f"{count[outcome]:8}" for outcome in OUTCOMES))
