"""Record digests of plans, Program words and log contents, to show that a refactoring changes none.

Run it before the change with ``--output before.json``, and afterwards with ``--compare before.json``, in one
environment: floating-point results depend on the processor and on the library versions.
"""

import argparse
import contextlib
import hashlib
import io
import json
import sys
import tempfile
from pathlib import Path
from unittest import mock

import h5py
import numpy as np

from artiq_pca.cli.main import main
from artiq_pca.realtime.embedded import EmbeddedRf

EXAMPLES = ("paper", "lanes", "kagome", "chain", "four-aods", "two-species")
BACKENDS = ("phaser", "urukul", "spectrum", "spectrum-samples")
GRID_PLANNERS = ("two-pass", "auto", "gentle", "direct", "tetris", "psca", "ebadi", "hca", "lsap", "asa")
SMALL_ARRAY = ("--array", "9x9", "--target", "5x5")
# These log fields depend on the host's clock.
CLOCK_FIELDS = {"start_time_s", "end_time_s", "time_s", "latency_us", "plan_us", "compile_us", "wait_s"}


def compute_digest(value: object) -> str:
    """Return a short hash of an array's shape and bytes, or of a JSON value."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        content = str(value.shape).encode() + value.tobytes()
    else:
        content = json.dumps(value, default=repr, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def run_command(*arguments: str) -> str:
    """Run ``artiq-pca`` in this process, and return its standard output."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output):
        exit_status = main(list(arguments))
    if exit_status:
        raise RuntimeError(f"artiq-pca {' '.join(arguments)} exited with status {exit_status}")
    return output.getvalue()


def digest_log(path: Path) -> dict[str, str]:
    """Return a digest for each dataset and table column of the log at `path`."""
    digests = {}

    def visit_node(name: str, node: h5py.HLObject) -> None:
        if not isinstance(node, h5py.Dataset) or name == "run":
            return
        if node.dtype.names is None:
            digests[f"log/{name}"] = compute_digest(node[()])
            return
        for field in sorted(set(node.dtype.names) - CLOCK_FIELDS):
            digests[f"log/{name}/{field}"] = compute_digest(np.array(node[()][field]))

    with h5py.File(path) as log:
        log.visititems(visit_node)
    return digests


def read_first_load(path: Path) -> np.ndarray:
    """Return the species on each site, in the first image of the log at `path` that led to a plan."""
    with h5py.File(path) as log:
        rounds = log["rounds"][()]
        occupancy = log["occupancy"][()]
    species_count = int(rounds["species"].max())
    start = np.argmax(rounds["plan_stop"] > rounds["plan_start"]) // species_count * species_count
    return occupancy[start + species_count - 1] % 3  # 3 marks a site that reads as both species


def record_lab(init_arguments: tuple[str, ...], planner: str | None = None) -> dict[str, str]:
    """Return the digests of the lab that ``init`` writes for `init_arguments`."""
    lab_arguments = ["--config", "lab.toml", "--seed", "1"]
    if planner is not None:
        lab_arguments += ["--planner", planner]
    with (
        tempfile.TemporaryDirectory() as directory,
        contextlib.chdir(directory),
        mock.patch.object(EmbeddedRf, "play", autospec=True, side_effect=EmbeddedRf.play) as play,
    ):
        run_command("init", "--lab-only", *init_arguments)
        run_command("run", *lab_arguments, "--cycles", "3", "--hold", "0.5", "--output", "log.hdf5", "--json")
        digests = digest_log(Path("log.hdf5"))
        digests["words"] = compute_digest([compute_digest(call.args[1]) for call in play.call_args_list])
        np.save("load.npy", read_first_load(Path("log.hdf5")))
        plan = json.loads(run_command("plan", "load.npy", *lab_arguments, "--json"))
        digests["plan"] = compute_digest(plan)
    return digests


def record_outputs() -> dict[str, str]:
    """Return the digests of every example, and of a small array with each back end and planner."""
    labs = {name: record_lab(("--example", name)) for name in EXAMPLES}
    labs |= {name: record_lab((*SMALL_ARRAY, "--backend", name)) for name in BACKENDS}
    labs |= {name: record_lab(("--example", "lanes"), name) for name in GRID_PLANNERS}
    return {f"{lab}: {name}": digest for lab, digests in labs.items() for name, digest in digests.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--output", type=Path, help="write the digests to this JSON file")
    action.add_argument("--compare", type=Path, help="exit with status 1 if they differ from this file's")
    args = parser.parse_args()
    actual = record_outputs()
    if args.output:
        args.output.write_text(json.dumps(actual, indent=1))
        sys.exit()
    expected = json.loads(args.compare.read_text())
    changed = sorted(name for name in expected | actual if expected.get(name) != actual.get(name))
    print(*changed, f"{len(changed)} of {len(expected)} digests differ", sep="\n")
    sys.exit(bool(changed))
