"""Code shared by all commands: lab flags, JSON output, the progress bar and error reporting."""

import argparse
import io
import json
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from artiq_pca.errors import InputError

if TYPE_CHECKING:
    from artiq_pca.array_types import Shape
    from artiq_pca.lab import Lab

EXIT_INPUT_ERROR = 2
EXIT_INTERRUPTED = 130
LAB_FILE = Path("lab.toml")
PLOT_SUFFIXES = (".png", ".svg", ".pdf")
LAB_FLAGS = {
    "target": "target.pattern",
    "planner": "cycle.planner",
    "t1_us": "timing.t1_us",
    "t2_us": "timing.t2_us",
}


def run_command(program: str, command: Callable[[], int | None]) -> int:
    """Run `command` and return its exit status. An input error prints a message, with status 2 and no
    traceback.
    """
    logging.basicConfig(format=f"{program}: %(message)s")
    if sys.stderr.isatty():
        logging.getLogger("artiq_pca.jit").setLevel(logging.INFO)  # announces JIT compilation
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # users' names must not fail on a legacy code page
    try:
        return command() or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError) as error:
        print(f"{program}: {error}", file=sys.stderr)
        return EXIT_INPUT_ERROR
    except MemoryError:
        print(f"{program}: out of memory. Free some, or use a smaller array or file.", file=sys.stderr)
        return EXIT_INPUT_ERROR
    except KeyboardInterrupt:
        print(f"{program}: interrupted.", file=sys.stderr)
        return EXIT_INTERRUPTED


def require_extra(module: str, extra: str) -> None:
    """Raise an `InputError` that names `extra` if `module` is not installed."""
    if find_spec(module) is None:
        raise InputError(
            f"This needs {module}, which is not installed. Install artiq-pca with its [{extra}] extra."
        )


def parse_size_argument(text: str) -> "Shape":
    """Parse ROWSxCOLUMNS, as an argparse type."""
    from artiq_pca.lab.target_pattern import parse_size

    shape = parse_size(text)
    if shape is None or min(shape) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size. Give ROWSxCOLUMNS, such as 30x30.")
    return shape


def create_integer_parser(minimum: int) -> Callable[[str], int]:
    """Return an argparse type for an integer of at least `minimum`."""

    def parse_integer(text: str) -> int:
        if not text.strip().isdecimal() or not minimum <= int(text) < 2**63:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {minimum} to 2^63 - 1.")
        return int(text)

    return parse_integer


def find_default_lab_file() -> Path | None:
    """Return ./lab.toml, or None if it is absent. A broken symlink is returned, so that it is reported."""
    if os.path.lexists(LAB_FILE):
        return LAB_FILE
    return None


def add_config_argument(parser: argparse._ActionsContainer, purpose: str = "the lab file") -> None:
    """Add --config to `parser`, with the default from `find_default_lab_file`."""
    parser.add_argument(
        "--config",
        type=Path,
        metavar="LAB.toml",
        default=find_default_lab_file(),
        help=f"{purpose}; default: ./{LAB_FILE} if there is one",
    )


def add_lab_arguments(parser: argparse.ArgumentParser, *, writes_lab: bool = False) -> None:
    """Add the flags that describe the lab. With `writes_lab`, --config does not default to ./lab.toml."""
    group = parser.add_argument_group("the lab (flags override the file; with no file, the built-in lab)")
    if writes_lab:
        group.add_argument("--config", type=Path, metavar="LAB.toml", help="a lab file to start from")
    else:
        add_config_argument(group)
    group.add_argument("--array", type=parse_size_argument, metavar="ROWSxCOLUMNS", help="the traps")
    group.add_argument(
        "--target", help="a size (a centred rectangle), a pattern such as kagome:12x12, or a file"
    )
    group.add_argument("--planner", metavar="NAME", help="pca, two-pass, lanes, auto, or a baseline")
    group.add_argument("--t1-us", type=float, help="one depth ramp")
    group.add_argument("--t2-us", type=float, help="one site of travel")


def load_lab_from_arguments(args: argparse.Namespace, changes: dict[str, Any] | None = None) -> "Lab":
    """Load the lab that the flags of `add_lab_arguments` describe, overridden by `changes`."""
    from artiq_pca.lab import load_lab

    return load_lab(args.config, get_lab_changes(args) | (changes or {}))


def get_lab_changes(args: argparse.Namespace) -> dict[str, Any]:
    """Return the settings from the flags of `add_lab_arguments`, by dotted key."""
    changes = {key: getattr(args, flag) for flag, key in LAB_FLAGS.items() if getattr(args, flag) is not None}
    if args.array:
        changes["traps.rows"], changes["traps.columns"] = args.array
    return changes


def describe_lab_source(args: argparse.Namespace) -> str:
    """Return the path of the command's lab file, or a label for the built-in lab."""
    if args.config is None:
        return "the built-in lab"
    return str(args.config)


def check_plot_path(
    flag: str, path: Path, overwrite: bool, suffixes: tuple[str, ...] = PLOT_SUFFIXES
) -> None:
    """Raise `InputError` if the plot `path`, from `flag`, cannot be written. Call this before any work."""
    require_extra("matplotlib", "analysis")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{flag} {path} must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise InputError(f"{flag} {path}: there is no folder {path.parent}. Make it first.")
    if path.exists() and not overwrite:
        raise InputError(f"{flag} {path} exists already. Give another name, or --overwrite.")


def add_json_argument(parser: argparse._ActionsContainer) -> None:
    """Add --json to `parser`."""
    parser.add_argument("--json", action="store_true", help="print one JSON document, and nothing else")


def print_json(document: Any) -> None:
    """Print strict JSON, on one line."""
    print(json.dumps(document, allow_nan=False))


# The progress bar, which is shown only on a terminal.

REDRAW_S = 0.5


@contextmanager
def show_progress(total: int, unit: str, *, quiet: bool = False) -> Iterator[Callable[[str], None]]:
    """Show a progress bar for `total` units on standard error, unless `quiet`.

    Yields a function to call after each unit, with a status text for the bar.
    """
    if quiet or not sys.stderr.isatty():
        yield lambda status_text: None
        return
    started = threading.Event()

    def refresh_bar() -> None:
        while not started.wait(REDRAW_S):
            bar.refresh()  # updates the elapsed time until the first unit completes

    def advance_bar(status_text: str) -> None:
        if not started.is_set():
            started.set()
            bar.reset()  # so that the wait for the compiler does not count towards the rate
        bar.set_postfix_str(status_text, refresh=False)
        bar.update()

    with tqdm(total=total, unit=unit, leave=False) as bar, logging_redirect_tqdm():
        refresh_thread = threading.Thread(target=refresh_bar, daemon=True)
        refresh_thread.start()
        try:
            yield advance_bar
        finally:
            started.set()
            refresh_thread.join()
