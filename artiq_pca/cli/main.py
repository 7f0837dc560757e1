"""The ``artiq-pca`` command. A subcommand is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from artiq_pca import __version__
from artiq_pca.cli.common import run_command

COMMANDS = {
    "init": "write a commented lab.toml, and the files that an ARTIQ master needs",
    "run": "run cycles in the virtual lab, and log them",
    "plan": "plan the moves for one occupancy, and draw them",
    "check": "say whether a lab.toml is playable, and at what overhead",
    "waveform": "plot a plan's frequencies and amplitudes against time",
    "predict": "say whether atoms survive a move, and which t1 and t2 to try",
    "accept": "take a measured result into lab.toml, and keep the old file",
    "calibrate": "find sites, PSF and thresholds in camera frames",
    "detect": "turn camera frames into occupancies",
    "study": "run Monte Carlo sweeps over size, loading, planner and timing",
    "paper": "reproduce the plots and fits of the PCA paper",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv` (default: the process's arguments), and return the exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="artiq-pca", description="Defect-free atom arrays on ARTIQ.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, help_text in COMMANDS.items():
        subparser = commands.add_parser(
            name, help=help_text, description=f"{help_text[0].upper()}{help_text[1:]}."
        )
        # Import only the selected command, so that it does not load the other commands' libraries.
        if arguments[:1] == [name]:
            module = import_module(f"artiq_pca.cli.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    return run_command(f"artiq-pca {args.command}", lambda: args.run(args))
