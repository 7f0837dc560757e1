"""``artiq-pca init``: create the files that an ARTIQ master needs. No existing file is replaced."""

import argparse
import json
from pathlib import Path

from artiq_pca.backend_registry import list_backend_names
from artiq_pca.cli.common import add_lab_arguments, get_lab_changes, load_lab_from_arguments
from artiq_pca.errors import InputError
from artiq_pca.files.writing import create_file
from artiq_pca.lab import Lab, load_lab
from artiq_pca.lab.examples import EXAMPLES
from artiq_pca.lab.rf_limits import find_unstated_rf_keys
from artiq_pca.lab.toml_writer import format_lab_toml

PACKAGE_DIRECTORY = Path(__file__).resolve().parents[1]
# A wheel carries the checkout's device_db.py and repository/ inside the package.
STARTER_DIRECTORY = (
    PACKAGE_DIRECTORY / "starter" if (PACKAGE_DIRECTORY / "starter").is_dir() else PACKAGE_DIRECTORY.parent
)
HARDWARE_ENTRIES = """\
device_db["pca_load"] = "ttl4"
device_db["pca_image"] = "ttl5"
device_db["pca_camera_trigger"] = "ttl6"
device_db["pca_camera"] = {
    "type": "controller",
    "host": "::1",
    "port": 3290,
    "command": "aqctl_pca_camera -p {port} --bind {bind} --camera hamamatsu",
}"""
IDLE_KERNEL = """\
With Urukul or Phaser, a real core needs an idle kernel, which switches the tones off after a killed worker:
    artiq_compile {park} -o idle.elf
    artiq_coremgmt config write -f idle_kernel idle.elf"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="where artiq_master runs")
    parser.add_argument(
        "--repository", type=Path, default=Path("repository"), help="the experiments' folder, inside it"
    )
    parser.add_argument("--lab-only", action="store_true", help="write lab.toml, and nothing for ARTIQ")
    parser.add_argument("--example", choices=EXAMPLES, help="start from this example lab; default: paper")
    parser.add_argument("--all-keys", action="store_true", help="write every key, not only the usual ones")
    parser.add_argument(
        "--backend", choices=list_backend_names(), help="the RF source, whose table is written too"
    )
    add_lab_arguments(parser, writes_lab=True)


def run(args: argparse.Namespace) -> None:
    """Write the missing files, and print the remaining setup steps."""
    if args.folder.suffix == ".toml" or args.folder.is_file():
        raise InputError(f"{args.folder} is not a folder. Give the folder that is to hold lab.toml.")
    repository = args.folder / args.repository
    lab_file = args.folder / "lab.toml"
    if not lab_file.exists() and (repository / "lab.toml").is_file() and not args.lab_only:
        lab_file = repository / "lab.toml"  # a new one in the master's directory would shadow it
    lab = _build_lab(args)
    files = {lab_file: format_lab_toml(lab, all_keys=args.all_keys or args.config is not None)}
    if not args.lab_only:
        _reject_bare_repository(repository)
        files[args.folder / "device_db.py"] = (STARTER_DIRECTORY / "device_db.py").read_text("utf-8")
        for source in sorted((STARTER_DIRECTORY / "repository").rglob("*.py")):
            name = source.relative_to(STARTER_DIRECTORY / "repository")
            files[repository / name] = source.read_text("utf-8")
    for path, text in files.items():
        print(f"{_create_missing_file(path, text)}  {path}")
    if args.example and lab_file.read_text("utf-8", errors="replace") != files[lab_file]:
        raise InputError(f"{lab_file} is kept, so the example was not written. Give an empty folder.")
    if not args.lab_only:
        _print_next_steps(args, repository, lab)


def _build_lab(args: argparse.Namespace) -> Lab:
    if args.example and args.config:
        raise InputError("Give --example or --config, not both.")
    backend = {"rf.backend": args.backend} if args.backend else {}
    if args.example in (None, "paper"):
        return load_lab_from_arguments(args, backend)
    return load_lab(changes=EXAMPLES[args.example]()).replace(get_lab_changes(args) | backend)


def _reject_bare_repository(repository: Path) -> None:
    for directory in (repository.resolve(), *repository.resolve().parents):
        if (
            (directory / "HEAD").is_file()
            and (directory / "objects").is_dir()
            and (directory / "refs").is_dir()
        ):
            raise InputError(
                f"{directory} is a bare git repository, in which the master would never see new files. "
                "Give a clone of it as --repository, and then commit and push. Nothing was written."
            )


def _print_next_steps(args: argparse.Namespace, repository: Path, lab: Lab) -> None:
    if (repository / ".git").exists():
        print(f"\nartiq_master -g runs only what is committed, so commit the new files in {repository}.")
    if lab.rf.backend != "ideal" and find_unstated_rf_keys(lab):
        print(
            "\nReal hardware plays no RF until you set your AOD's band, frequencies and max_power in "
            "[aod.rows] and [aod.columns]."
        )
    # A chain's comb must stay active between runs.
    if lab.rf.backend in ("urukul", "phaser") and not lab.setup.needs_rf:
        print("\n" + IDLE_KERNEL.format(park=args.repository / "pca_park.py"))
    if b"pca" not in (args.folder / "device_db.py").read_bytes():
        print(
            f"\nYour device_db.py needs these entries, with your own TTLs and camera:\n\n{HARDWARE_ENTRIES}"
        )
        if lab.second_species.species is not None:
            print(f'device_db[{json.dumps(lab.second_species.image_ttl)}] = "ttl7"')
        if lab.loading_zone.is_enabled:
            print(f'device_db[{json.dumps(lab.loading_zone.ttl)}] = "ttl8"')


def _create_missing_file(path: Path, text: str) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        create_file(path, text)
    except FileExistsError:
        if path.read_text("utf-8", errors="replace") != text:
            return "kept (yours)"
        return "kept (same) "
    return "wrote       "
