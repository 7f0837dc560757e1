"""Locate a run's lab file, in the master's directory or in the experiment's repository."""

import logging
import sys
import threading
from collections.abc import Mapping
from contextlib import chdir, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from artiq_pca.experiments import master_directory
from artiq_pca.toolchain import require_kernel_compiler

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

LAB_FILE = "lab.toml"
# Expid key: the repository file that queued this experiment. The lab file search starts from that file.
QUEUED_BY = "pca_queued_by"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class LabSource:
    """The lab file of a run. `path` is None for the built-in lab.

    `revision` is the commit, if the file is in a checkout created by ``artiq_master -g``.
    """

    path: Path | None
    name: str
    revision: str = ""

    @property
    def is_temporary(self) -> bool:
        """Whether the master will delete the file's directory, so that nothing should be written there."""
        return bool(self.revision)


@dataclass(frozen=True)
class _Repository:
    """`directories` are ordered from the experiment's directory up to the repository root."""

    directories: tuple[Path, ...] = ()
    revision: str = ""


def get_search_directories() -> list[Path]:
    """Return the search path for relative paths: the master's directory, then the repository."""
    return [master_directory.MASTER_DIRECTORY, *_find_repository().directories]


def locate_file(name: str | PathLike[str]) -> Path:
    """Return the first existing `name` on the search path, else its path in the master's directory."""
    paths = [directory / Path(name).expanduser() for directory in get_search_directories()]
    return next(filter(Path.exists, paths), paths[0])


def locate_lab(file: str | PathLike[str] | None) -> LabSource:
    """Locate the lab file `file`, defaulting to ``lab.toml`` and then to the built-in lab."""
    path = locate_file(file or LAB_FILE)
    repository = _find_repository()
    if not (file or path.exists()):
        searched_directories = " or ".join(map(str, get_search_directories()))
        return LabSource(None, f"the built-in lab, since there is no {LAB_FILE} in {searched_directories}")
    if repository.revision and path.is_relative_to(root := repository.directories[-1]):
        name = f"{path.relative_to(root).as_posix()} of the repository, at commit {repository.revision[:10]}"
        return LabSource(path, name, repository.revision)
    return LabSource(path, str(path))


def find_lab(file: str | PathLike[str] | None, changes: Mapping[str, Any]) -> "Lab":
    """Load the lab that `locate_lab` finds, apply `changes` (by dotted key), and print its source.

    Every experiment calls this before it compiles a kernel, so it also checks ARTIQ's compiler.
    """
    from artiq_pca.lab import load_lab

    require_kernel_compiler()
    source = locate_lab(file)
    print(f"Lab: {source.name}.")
    _warn_if_shadowed(source, file or LAB_FILE)
    with chdir(master_directory.MASTER_DIRECTORY):
        return load_lab(source.path, changes)


def build_lab_expid(expid: Mapping[str, Any]) -> dict[str, Any]:
    """Return the expid keys with which another experiment finds the same lab as the run `expid`."""
    if "repo_rev" not in expid:
        return {}
    return {"repo_rev": expid["repo_rev"], QUEUED_BY: expid.get(QUEUED_BY, expid["file"])}


def _warn_if_shadowed(source: LabSource, name: str | PathLike[str]) -> None:
    for directory in _find_repository().directories:
        with suppress(OSError):
            if source.path and (directory / name).read_bytes() != source.path.read_bytes():
                logger.warning(
                    "The repository has a different %s, which is not used because %s comes first. "
                    "Remove the one that you do not mean.",
                    name,
                    source.name,
                )
                return


def _find_repository() -> _Repository:
    # ARTIQ passes an experiment its path within the repository, but not the repository's location, which
    # under git is a new temporary directory. Only the locals of the worker's main() contain it.
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    while frame is not None:
        if frame.f_code.co_name == "main" and Path(frame.f_code.co_filename).stem == "worker_impl":
            root = frame.f_locals.get("repository_path")
            expid = frame.f_locals.get("expid")
            if root and expid:
                file = Path(root, expid.get(QUEUED_BY, expid["file"]))
                subdirectories = [parent for parent in file.parents if Path(root) in parent.parents]
                revision = str(expid.get("repo_rev"))
                return _Repository((*subdirectories, Path(root)), "" if revision == "N/A" else revision)
        frame = frame.f_back
    return _Repository()
