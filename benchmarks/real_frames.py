"""Compare detection errors on real frames from two cameras with simple filters and the lab's own results."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.imaging.two_cameras import BLOCK, TwoCameras

DIRECTORY_HELP = (
    "holds emccd/*.mat and scmos/*.mat, each with a variable `stack` [frame, row, column], and "
    "verdicts/*.npy, with one file for each run (see docs/imaging.md)"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=DIRECTORY_HELP)
    directory = parser.parse_args().folder
    if missing := [name for name in ("emccd", "scmos", "verdicts") if not any(directory.glob(f"{name}/*"))]:
        parser.error(f"{directory} has no files in {missing[0]}/. Give the folder that {DIRECTORY_HELP}.")
    data = TwoCameras(directory)
    blocks = range(len(data.emccd) // BLOCK)
    print("EMCCD  readings  errors  false (predicted)  missed (predicted)  3x3 sum  Gaussian")
    for block in blocks:
        emccd_score = data.score_emccd(block)
        print(
            f"{block:5} {emccd_score.readings:9} "
            f"{emccd_score.false_atoms + emccd_score.missed_atoms:7} {emccd_score.false_atoms:6} "
            f"{emccd_score.predicted_false:11.0f} {emccd_score.missed_atoms:7} "
            f"{emccd_score.predicted_missed:11.0f} "
            f"{emccd_score.box:8} {emccd_score.gaussian:9}"
        )
    print("\nsCMOS  empty traps  false atoms  the lab's  the lab's atoms  read as empty")
    for block in blocks:
        scmos_score = data.score_scmos(block)
        print(
            f"{block:5} {scmos_score.readings:12} {scmos_score.false_atoms:12} "
            f"{scmos_score.labs_false_atoms:10} "
            f"{scmos_score.atoms:16} {scmos_score.missed_atoms:14}"
        )


if __name__ == "__main__":
    main()
