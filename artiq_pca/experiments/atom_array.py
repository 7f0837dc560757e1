"""`AtomArray`, which a lab's experiment embeds to assemble a defect-free array."""

import atexit
import json
import logging
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

from artiq.language.core import TerminationRequested, rpc
from artiq.language.environment import HasEnvironment

from artiq_pca.errors import InputError
from artiq_pca.experiments.apparatus import Apparatus, escape_error_braces
from artiq_pca.experiments.lab_source import find_lab, locate_file, locate_lab
from artiq_pca.experiments.shot_tags import ScanAxes
from artiq_pca.experiments.target_table import build_cycle_target
from artiq_pca.realtime.artiq_names import Int32, kernel
from artiq_pca.realtime.loop import (
    ASSEMBLE,
    COUNT,
    MEASURE,
    MEASURE_WITH_FRAME,
    REFILL,
    REFILL_FROM_ZONE,
    CycleLoop,
)
from artiq_pca.realtime.sequencer import Sequences

if TYPE_CHECKING:
    from artiq_pca.array_types import Frame, Ints, Mask
    from artiq_pca.imaging.calibration import Calibration
    from artiq_pca.lab import Lab

END_OF_BLOCK_CAUSE = "they were given up at the end of `with array:`, or for a pause."

logger = logging.getLogger(__name__)


class AtomArray(HasEnvironment):
    """Assembles atom arrays for an experiment. Create it in ``build()``.

    In ``run()``, call kernels inside ``with array:``; they call `assemble`.

    `lab_file` defaults to ``lab.toml``, and `changes` override it by dotted key.
    `sequences` is an object with the kernel methods ``load``, ``image`` and ``off``.
    `science_sequences` has ``image`` and ``off`` for `measure` and `count`, and `science_calibration` is the
    calibration file for their images, or one file per species.
    `frames` is an object with ``next_frame(timeout_s)`` that replaces the lab's camera.
    `seed` and `ideal` configure the virtual lab.
    """

    kernel_invariants = {"core", "loop"}  # noqa: RUF012

    def __init__(
        self,
        experiment: HasEnvironment,
        lab_file: str | PathLike[str] | None = None,
        changes: Mapping[str, Any] | None = None,
        *,
        sequences: Sequences | None = None,
        science_sequences: Any = None,
        science_calibration: str | PathLike[str] | Sequence[str | PathLike[str]] = (),
        frames: Any = None,
        seed: int | None = None,
        ideal: bool = False,
    ) -> None:
        super().__init__(experiment)
        self._lab_file = lab_file
        self._changes = changes or {}
        self._options: dict[str, Any] = {
            "sequences": sequences,
            "science_sequences": science_sequences,
            "seed": seed,
            "ideal": ideal,
        }
        self._science_calibration = science_calibration
        self._frame_source = frames
        self._scan_axes = ScanAxes(experiment)
        self._target_specs: list[tuple[Any, str | None]] = []
        self._pending_tags: list[tuple[str, float, str]] = []
        self._is_prepared = self._is_log_open = False
        self._exit_stack: ExitStack | None = None
        self._end_reason = "finished"

    def add_target(self, target: Any, name: str | None = None) -> int:
        """Register `target` and return its index for `assemble`. The default target is 0. Host only.

        `target` is a size, a named pattern, a file, rows of site symbols, site indices, a bool array, or a
        dict with the keys of ``[target]``. `name` identifies it in the log.
        """
        if self._is_prepared:
            self._register_target(target, name)
        self._target_specs.append((target, name))
        return len(self._target_specs)

    def prepare(self) -> None:
        """Load the lab and warm up the planner. Called by `EnvExperiment.prepare`, or else by `start`."""
        if self._is_prepared:
            return
        from artiq_pca.experiments.host import CycleHost
        from artiq_pca.sim.timing_prediction import require_safe_defaults

        # These attributes are for this package's experiments and are not public API.
        self.apparatus = Apparatus(self, find_lab(self._lab_file, self._changes), **self._options)
        self.core = self.apparatus.core
        self.cycles = CycleHost(self.apparatus, self._scan_axes)
        lab = self.apparatus.lab
        require_safe_defaults(lab)
        self.loop = CycleLoop(self.core, self.apparatus.sequencer, self.cycles, lab.traps.grid().size)
        for target, name in self._target_specs:
            self._register_target(target, name)
        for name, value, shot in self._pending_tags:
            self.cycles.add_tag(name, value, shot)
        self._is_prepared = True

    @property
    def lab(self) -> "Lab":
        """The effective lab configuration."""
        self.prepare()
        return self.apparatus.lab

    @property
    def occupancy(self) -> "Mask | Ints | None":
        """The occupancy of each trap in the latest image, or None after a bad frame. Host only.

        With two species, each element is a species code as returned by `species`.
        """
        # The compiler reads an attribute once, so a kernel would see a constant value.
        is_compiling = sys._getframe(1).f_globals.get("__name__", "").startswith("artiq.compiler")
        if is_compiling or getattr(self.core, "in_kernel", False):
            raise InputError(
                "A kernel cannot read array.occupancy, which lives on the host. Call array.occupied(k) in "
                "the kernel, or read it in an RPC."
            )
        occupancy = self.cycles.occupancy
        if occupancy is not None and len(self.lab.setup.species) == 1:
            return occupancy.view(bool)
        return occupancy

    @kernel
    def assemble(self, target: Int32 = 0) -> bool:
        """Load, sort and repair to the target with index `target`. Return True if it is defect-free."""
        return self.loop.run(ASSEMBLE, target)

    @kernel
    def refill(self, target: Int32 = -1, reload: bool = True) -> bool:
        """Fill the vacancies from the reservoir, retaining the atoms. Return True if defect-free.

        `target` defaults to the previous target. If the reservoir is insufficient and `reload` is true, a lab
        with a loading zone reloads that zone.
        """
        return self.loop.run(REFILL_FROM_ZONE if reload else REFILL, target)

    @kernel
    def out_of_spares(self) -> bool:
        """Return whether the latest image has fewer atoms of a species than the target requires.

        Also true for a chain whose tones have released its atoms.
        """
        return self.loop.occupancy_bits.has_too_few_atoms()

    @kernel
    def measure(self, keep_frame: bool = False) -> Int32:
        """Take and log a science image. Return the atom count on target sites, or -1 for a bad frame.

        With two species, only atoms of their site's target species are counted. The frame is also logged if
        `keep_frame` is set, or if ``log.frames`` selects this cycle.
        """
        return self.loop.take_measurement(MEASURE_WITH_FRAME if keep_frame else MEASURE)

    @kernel
    def count(self) -> Int32:
        """Return the atom count as `measure` does, without logging the image."""
        return self.loop.take_measurement(COUNT)

    @kernel
    def occupied(self, k: Int32) -> bool:
        """Return whether target site `k` (row-major, from 0) was occupied in the latest image. No RPC."""
        return self.loop.occupancy_bits.get_species(k) != 0

    @kernel
    def species(self, k: Int32) -> Int32:
        """Return the species at target site `k` in the latest image: 0 (empty), 1, 2, or 3 (both)."""
        return self.loop.occupancy_bits.get_species(k)

    @rpc(flags={"async"})
    def tag(self, name, value, shot="") -> None:  # type: ignore[no-untyped-def]  # annotations reject ints
        """Attach the number `value` to a shot under `name`, from a kernel or from the host.

        `shot` is "current" or "next". It is required between one shot's last image and the next shot, unless
        `name` was first tagged before a shot.
        """
        if self._is_prepared:
            self.cycles.add_tag(name, value, shot)
        else:  # in build(), where loading the lab would take too long
            self._pending_tags.append((name, value, shot))

    def own_frames(self, count: int = 1) -> tuple["Frame", ...]:
        """Return the frames of the user's next `count` camera triggers in this shot. Host or RPC only."""
        with escape_error_braces():
            return self.cycles.camera.read_user_frames(count)

    def start(self) -> None:
        """Acquire the hardware, as entering ``with`` does. The first call opens the log and the applets."""
        from artiq_pca.cycle.tracker import build_likelihoods
        from artiq_pca.imaging.calibration.registration import check_line_positions

        if self._exit_stack is not None:
            raise RuntimeError("The array has been started already. Call stop() first.")
        self.prepare()
        if not self._is_log_open:
            self._calibrations = self.apparatus.load_calibrations()
            for species, calibration in zip(self.lab.setup.species, self._calibrations, strict=True):
                check_line_positions(calibration, species.lab)
            self.cycles.camera = self.apparatus.create_camera_client(
                self._calibrations, self._frame_source, self._load_science_calibrations()
            )
            self.cycles.likelihoods = build_likelihoods(self.lab, self._calibrations)
        self.cycles.needs_init = True
        try:
            with ExitStack() as startup_stack:
                # Runs after `acquire_hardware` exits, because that enables the comb as for a load.
                startup_stack.callback(self.apparatus.retention.record_loss, END_OF_BLOCK_CAUSE)
                startup_stack.enter_context(self.apparatus.acquire_hardware(self.cycles.camera))
                self.loop.timing_revision = self.apparatus.timing_revision
                if not self._is_log_open:  # only now: `acquire_hardware` may change the lab's timing
                    self._open_log()
                self.set_dataset("pca.camera", json.dumps(self.cycles.camera.settings))
                exit_stack = startup_stack.pop_all()
        except BaseException as error:
            self._record_end_reason(error)
            raise
        exit_stack.push(self._finish_last_cycle)
        self._exit_stack = exit_stack
        self.cycles.is_acquired = True

    def stop(self) -> None:
        """Log the last cycle, set the tones idle and disconnect from the core, as leaving ``with`` does."""
        self.__exit__(*sys.exc_info())  # ndscan calls it from a ``finally``

    def close(self, error: BaseException | None = None) -> None:
        """Close the log with `error` as the end reason. Called automatically when the worker exits."""
        if error is not None:
            self._record_end_reason(error)
        if self._is_log_open:
            atexit.unregister(self.close)
            self.cycles.log.close(self._end_reason)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, exc_type: Any, error: BaseException | None, traceback: Any) -> None:
        exit_stack = self._exit_stack
        self._exit_stack = None
        if exit_stack is not None:
            try:
                exit_stack.__exit__(exc_type, error, traceback)
            except BaseException as cleanup_error:
                error = cleanup_error
                raise
            finally:
                self._record_end_reason(error)

    def _load_science_calibrations(self) -> list["Calibration"]:
        from artiq_pca.imaging.calibration import Calibration

        paths = self._science_calibration or ()
        if isinstance(paths, str | PathLike):
            paths = [paths]
        species_count = len(self.lab.setup.species)
        if len(paths) not in (0, species_count):
            raise InputError(
                f"science_calibration has {len(paths)} files, and the lab has {species_count} species. "
                "Give one file for each species."
            )
        return [Calibration.load(locate_file(path)) for path in paths]

    def _register_target(self, target_spec: Any, name: str | None) -> None:
        target = build_cycle_target(self.apparatus.lab, target_spec, name, len(self.cycles.targets))
        self.cycles.machine.warm_up(target)
        self.cycles.targets.append(target)

    def _finish_last_cycle(self, exc_type: object, error: BaseException | None, traceback: object) -> None:
        self.cycles.is_acquired = False
        try:
            if error is None:
                self.cycles.finish_cycle()
                self.cycles.flush_log()
                self.cycles.broadcast_views()
        except BaseException as cleanup_error:
            error = cleanup_error
            raise
        finally:
            try:
                self.cycles.log_aborted_cycle(_format_end_reason(error))
            except InputError as log_error:  # do not mask the original exception
                logger.warning("%s", log_error)

    def _open_log(self) -> None:
        from artiq_pca.experiments.live_views import LiveViews
        from artiq_pca.log.writer import LogWriter

        apparatus = self.apparatus
        cycles = self.cycles
        cycles.live = LiveViews(self, self.lab, self._calibrations)
        run = {
            "rid": apparatus.scheduler.rid,
            "experiment": type(self._scan_axes.top).__name__,
            "arguments": (apparatus.scheduler.expid or {}).get("arguments", {}),
            "lab_file": locate_lab(self._lab_file).name,
            "source": "apparatus" if apparatus.virtual_lab is None else "virtual lab",
            "ideal": apparatus.virtual_lab is not None and apparatus.virtual_lab.ideal,
        }
        path = apparatus.get_result_path(self._scan_axes.top, ".hdf5")
        cycles.set_log(
            LogWriter(path, self.lab, seed=apparatus.seed, calibrations=self._calibrations, run=run)
        )
        # ARTIQ does not notify a child environment of the run's end, and ``with`` may be re-entered.
        atexit.register(self.close)
        self._is_log_open = True
        print(f'Logging to {path.name}. For live views, tick "Atom array" in the Applets dock.')
        self.set_dataset("pca.log_file", path.name)
        self.set_dataset("pca.log_path", str(path))  # for artiq_run -o, which writes its file elsewhere
        self.set_dataset("pca.log_start_time_s", cycles.log.start_time_s)
        self.set_dataset("pca.lab_source", run["lab_file"])
        self.set_dataset("pca.lab", json.dumps(self.lab.to_dict()))

    def _record_end_reason(self, error: BaseException | None) -> None:
        """Archive the end reason and summary without broadcasting: the master may be disconnected."""
        from artiq_pca.cycle.run_statistics import SUMMARY_UNITS

        self._end_reason = _format_end_reason(error)
        self.set_dataset("pca.end_reason", self._end_reason)
        summary = self.cycles.statistics.build_summary() | {"slow_cycles": self.cycles.slow_cycles}
        if self.apparatus.virtual_lab is not None:
            summary["truly_defect_free"] = self.cycles.truly_defect_free
        for key, value in summary.items():
            # A scale of 1 marks the value as already in this unit, not in seconds.
            if key in SUMMARY_UNITS:
                units = {"unit": SUMMARY_UNITS[key], "scale": 1.0}
            else:
                units = {}
            self.set_dataset(f"pca.summary.{key}", value, **units)


def _format_end_reason(error: BaseException | None) -> str:
    if error is None:
        return "finished"
    if isinstance(error, TerminationRequested):
        return "terminated"
    if isinstance(error, SystemExit | KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {error}"
