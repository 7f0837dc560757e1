"""Hardware shared by all experiments (core, camera, sequencer), with safe acquisition and release."""

import logging
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from artiq.language.environment import HasEnvironment

from artiq_pca.cycle.retention import Retention
from artiq_pca.errors import InputError
from artiq_pca.experiments.camera_trigger import CameraTriggers
from artiq_pca.experiments.comb import ChainComb
from artiq_pca.experiments.idle_kernel import require_idle_kernel
from artiq_pca.experiments.lab_source import LAB_FILE, find_lab
from artiq_pca.experiments.run_storage import ResultStore, build_result_path
from artiq_pca.experiments.sequences import (
    FragmentSequences,
    choose_sequences,
    create_science_exposures,
    create_second_exposure,
)
from artiq_pca.realtime.sequencer import Sequencer, Sequences, TtlSequences, to_mu

if TYPE_CHECKING:
    from artiq_pca.cameras.client import CameraClient
    from artiq_pca.imaging.calibration import Calibration
    from artiq_pca.lab import Lab

__all__ = ["LAB_FILE", "Apparatus", "escape_error_braces", "find_lab", "park_on_exit"]

COOLING_POLL_S = 0.2

logger = logging.getLogger(__name__)


class Apparatus:
    """The hardware of a lab. Create it in ``prepare()``; kernels use `sequencer`.

    No hardware is accessed before `acquire_hardware`. `sequences` override those configured in `lab`, and
    `science_sequences` take the science images. `seed` and `ideal` configure the virtual lab. `plays_rf` is
    passed to `create_lab_player`.
    """

    def __init__(
        self,
        experiment: HasEnvironment,
        lab: "Lab",
        *,
        sequences: Sequences | None = None,
        science_sequences: Any = None,
        seed: int | None = None,
        ideal: bool = False,
        plays_rf: bool = True,
    ) -> None:
        from artiq_pca.realtime.multi_aod_player import create_lab_player
        from artiq_pca.rf.compiler import Compiler

        self.experiment = experiment
        self.lab = lab
        self.core = experiment.get_device("core")
        self._device_names = set(experiment.get_device_db())
        self.camera_triggers = CameraTriggers(self.core)
        self.virtual_lab = self.seed = None
        if hasattr(self.core, "attach"):
            self.seed = secrets.randbelow(2**31 - 1) + 1 if seed is None else seed
            self.virtual_lab = self.core.attach(lab, seed=self.seed, ideal=ideal)
        self.player = create_lab_player(lab, self._get_device, plays_rf=plays_rf)
        selected_sequences = choose_sequences(experiment, lab, sequences, self._get_device)
        self._fragment = selected_sequences if isinstance(selected_sequences, FragmentSequences) else None
        zone_sequences = selected_sequences if lab.loading_zone.is_enabled else None
        second_exposure = create_second_exposure(self.core, lab, selected_sequences, self._get_device)
        self.retention = Retention(lab.setup.needs_rf)
        comb = None
        if lab.setup.needs_rf:
            comb = ChainComb(self.core, self.player, Compiler(lab).comb(), self.retention)
        self.sequencer = Sequencer(
            self.core,
            self.player,
            selected_sequences,
            lab.sequence.readout_ms,
            zone_sequences,
            second_exposure,
            comb,
            create_science_exposures(self.core, lab, science_sequences),
        )
        self._science_sequences = science_sequences
        self._result_store = ResultStore(experiment, lab, self.virtual_lab)
        self._was_acquired = False
        #: Incremented when `acquire_hardware` adopts the camera timing, which invalidates compiled kernels.
        self.timing_revision = 0

    @property
    def scheduler(self) -> Any:
        """ARTIQ's scheduler device."""
        return self.experiment.get_device("scheduler")

    def precompile(self, kernel: Callable[[], Any]) -> Callable[[], Any]:
        """Return a callable that runs `kernel`, for use inside `acquire_hardware`.

        With an ndscan fragment, compilation is deferred to that call, after the fragment's ``host_setup``.
        The kernel is recompiled if `acquire_hardware` has adopted the camera timing.
        """
        if self._fragment is not None:
            return kernel
        compile_revision = cache(lambda revision: self.core.precompile(kernel))
        compile_revision(self.timing_revision)
        return lambda: compile_revision(self.timing_revision)()

    def store_result(self, name: str, text: str) -> None:
        """Store `text` in a persistent dataset, as this lab's result `name`."""
        self._result_store.store_result(name, text)

    def load_result(self, name: str) -> str:
        """Return the stored result `name` of this lab, else that of the latest lab, else ""."""
        return self._result_store.load_result(name)

    def load_calibrations(self) -> tuple["Calibration", ...]:
        """Return each species' imaging calibration for the loading layout, and print its source.

        Call it from ``run()``: ARTIQ prepares an experiment while the one before it may still be calibrating.
        """
        return tuple(self._result_store.load_calibration(species.id) for species in self.lab.setup.species)

    def create_camera_client(
        self,
        calibrations: "Sequence[Calibration] | None",
        source: Any = None,
        science_calibrations: "Sequence[Calibration]" = (),
    ) -> "CameraClient":
        """Create a client of the camera, or of `source`, for `acquire_hardware`.

        `calibrations` has one entry per species. If it is None, the client returns only raw frames.
        `science_calibrations` is as for `CameraClient`.
        """
        from artiq_pca.cameras.client import CameraClient

        return CameraClient(self.core.dmgr, self.lab, calibrations, source, science_calibrations)

    @contextmanager
    def acquire_hardware(self, camera: "CameraClient") -> Iterator[None]:
        """Acquire the hardware for running kernels. On exit, disable the tones and disconnect.

        A chain's comb stays on if the block exits without an exception. Entry waits for the camera to cool.
        The first call adopts the camera's timing into `lab`.
        """
        is_first_acquisition = not self._was_acquired
        if is_first_acquisition:
            require_idle_kernel(self.core, self.lab)
            self._was_acquired = True
        with nullcontext() if self._fragment is None else self._fragment.enter_host_setup():
            # Compile in advance: a worker has only two seconds after a termination request.
            if self._fragment is None:
                shutdown_kernels = self._shutdown_kernels
            else:
                shutdown_kernels = self._compile_shutdown_kernels()
            with closing(camera), park_on_exit(self.core, *shutdown_kernels):
                # With no connection open, the queued events are the idle kernel's or an earlier experiment's.
                if not hasattr(self.core.comm, "socket"):
                    self._cursor_reset_kernel()
                self._open_camera(camera, is_first_acquisition)
                self._wait_for_cooling(camera)
                yield
        if self.lab.setup.needs_rf and self.retention.loss_cause is None:
            print(
                'The atoms are given up, and the comb stays lit. To end that, submit "Switch the tones off".'
            )

    def get_result_path(self, owner: object, suffix: str) -> Path:
        """Return a path with `suffix` next to ARTIQ's result file, ``<RID>-<class of owner>.h5``."""
        return build_result_path(owner, suffix)

    def _open_camera(self, camera: "CameraClient", may_adopt_timing: bool) -> None:
        from artiq_pca.cameras.client import CameraTooSlow

        try:
            camera.open()
        except CameraTooSlow as error:
            if not may_adopt_timing:  # the log stores a single timing configuration
                raise
            self._adopt_camera_timing(error.changes)
            camera.set_timing(self.lab)
            camera.open()

    def _adopt_camera_timing(self, changes: Mapping[str, float]) -> None:
        """Apply `changes`, which are keys of ``[sequence]``, to `lab` and `sequencer`."""
        from artiq_pca.lab.tables import get_max_exposure_ms

        sequencer = self.sequencer
        has_ttl_sequences = isinstance(sequencer.sequences, TtlSequences)
        if "camera_lead_ms" in changes and (sequencer.has_science or not has_ttl_sequences):
            lead_ms = changes["camera_lead_ms"]
            raise InputError(
                f"Some rows of the camera start to expose {lead_ms:g} ms after the trigger, but "
                f"sequence.camera_lead_ms is {self.lab.sequence.camera_lead_ms:g}. Set it to {lead_ms:g}, "
                "and make your image() wait that long between the trigger and the light."
            )
        lab = self.lab.copy_with_changes(sequence=self.lab.sequence.copy_with_changes(**changes))
        if has_ttl_sequences:
            sequencer.sequences = choose_sequences(self.experiment, lab, None, self._get_device)
        sequencer.second = (
            create_second_exposure(self.core, lab, sequencer.sequences, self._get_device) or sequencer.second
        )
        sequencer.science = (
            create_science_exposures(self.core, lab, self._science_sequences) or sequencer.science
        )
        sequencer.readout_mu = to_mu(self.core, lab.sequence.readout_ms)
        if (
            signal_router := getattr(self.core, "bench", None)
        ) is not None:  # the simulated camera's exposure
            signal_router.exposure_mu = int(to_mu(self.core, get_max_exposure_ms(lab)))
        self.lab = lab
        self.timing_revision += 1
        for key, value in changes.items():
            print(f"sequence.{key} = {value:g}, as the camera reports.")

    def _wait_for_cooling(self, camera: "CameraClient") -> None:
        timeout_s = self.lab.camera.cooling_timeout_s
        deadline_s = time.monotonic() + timeout_s
        while camera.is_settling:
            if time.monotonic() >= deadline_s:
                raise InputError(
                    f"The camera's temperature is not stable after camera.cooling_timeout_s = {timeout_s:g}. "
                    "Check its cooling and its set point, or submit this run again later."
                )
            if self.scheduler.check_pause():
                self.core.close()
                camera.close()
                self.scheduler.pause()
                camera.open()
            time.sleep(COOLING_POLL_S)
            camera.update_status()

    @cached_property
    def _cursor_reset_kernel(self) -> Callable[[], None]:
        return self.core.precompile(self.sequencer.reset_stale_cursor)

    @cached_property
    def _shutdown_kernels(self) -> list[Callable[[], None]]:
        return self._compile_shutdown_kernels()

    def _compile_shutdown_kernels(self) -> list[Callable[[], None]]:
        kernels = [self.sequencer.park]
        if self.lab.setup.needs_rf:
            kernels.append(self.sequencer.enter_idle_state)
        return list(map(self.core.precompile, kernels))

    def _get_device(self, name: str) -> Any:
        if name not in self._device_names:
            raise InputError(f"The lab needs the device {name!r}, which device_db.py lacks. Add its entry.")
        if any(name == species.lab.sequence.camera_ttl for species in self.lab.setup.species):
            return self.camera_triggers.get_device(name)
        return self.experiment.get_device(name)


@contextmanager
def park_on_exit(
    core: Any, park: Callable[[], None], enter_idle_state: Callable[[], None] | None = None
) -> Iterator[None]:
    """On any exit from the block, run the precompiled kernel `park` and disconnect from `core`.

    If `enter_idle_state` is provided, it runs instead of `park` when the block raised no exception.
    """
    with _exit_on_sigterm(), closing(core):
        try:
            yield
        except BaseException:
            # The kernel may be in a move or waiting for an RPC reply: closing the connection stops it.
            core.close()
            # ARTIQ would otherwise prepend the buffered bytes to the next connection's data.
            core.comm.read_buffer = bytearray()
            core.comm.write_buffer = bytearray()
            try:
                park()
            except Exception as error:
                logger.error("The RF may still be on, because parking failed: %s", error)
            raise
        (enter_idle_state or park)()


@contextmanager
def escape_error_braces() -> Iterator[None]:
    """Replace braces in the message of an `InputError` raised in an RPC.

    ARTIQ treats the message of an exception that passes through a kernel as a format string.
    """
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace("{", "(").replace("}", ")"),)
        raise


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Convert SIGTERM to `SystemExit`, so that clean-up code runs.

    The master sends SIGTERM to a deleted run that does not respond.
    """

    def raise_system_exit(signal_number: int, frame: object) -> None:
        raise SystemExit("SIGTERM")

    is_main_thread = threading.current_thread() is threading.main_thread()
    installs_handler = is_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if installs_handler:
        signal.signal(signal.SIGTERM, raise_system_exit)
    try:
        yield
    finally:
        if installs_handler:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
