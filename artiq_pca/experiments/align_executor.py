"""Execution of alignment steps on a core device, with one kernel per frequency table."""

from typing import Any

import numpy as np

from artiq_pca.alignment.steps import (
    GUARD_S,
    AlignmentFailed,
    AlignmentStep,
    ImageStep,
    MoveStep,
    Result,
    Script,
    TweezerImageStep,
)
from artiq_pca.array_types import Frame
from artiq_pca.cameras.client import CameraClient
from artiq_pca.experiments.apparatus import Apparatus
from artiq_pca.lab import Lab
from artiq_pca.realtime.artiq_names import Int32, Int64, Words, at_mu, delay_mu, kernel, now_mu
from artiq_pca.realtime.multi_aod_player import create_lab_player
from artiq_pca.realtime.sequencer import Sequencer

STOP, IMAGE, LOAD, MOVE, TWEEZER_IMAGE = range(5)
# A static comb is tuned without an event budget, so the CPU gets the slack of this many events.
TWEEZER_IMAGE_EVENTS = 300


class CoreStepExecutor:
    """Runs alignment scripts on `apparatus`.

    Tweezer images are rejected while the camera reports EM gain, unless `allow_em_gain` is set.
    """

    def __init__(self, apparatus: Apparatus, allow_em_gain: bool = False) -> None:
        self._apparatus = apparatus
        self._camera = apparatus.create_camera_client(None)
        self._allow_em_gain = allow_em_gain
        if apparatus.virtual_lab is not None:
            apparatus.virtual_lab.is_filtered = False  # as a user would, to equalise a chain's comb

    def run(self, lab: Lab, script: Script[Result]) -> Result:
        """Execute `script` for `lab` and return its result.

        Yields to the scheduler between loads or tweezer images. Raises `TerminationRequested` on termination.
        """
        apparatus = self._apparatus
        step_kernel = None
        while True:
            with apparatus.acquire_hardware(self._camera):
                if step_kernel is None:  # only after `acquire_hardware`, which may change the camera timing
                    step_kernel = StepKernel(apparatus, self._camera, lab, self._guard_em_gain(script))
                    run_kernel = apparatus.precompile(step_kernel.execute_steps)
                run_kernel()
            if isinstance(step_kernel.end_reason, StopIteration):
                return step_kernel.end_reason.value
            if step_kernel.end_reason is not None:
                raise step_kernel.end_reason
            apparatus.scheduler.pause()

    def _guard_em_gain(self, script: Script[Result]) -> Script[Result]:
        """Delegate to `script`. Raise `AlignmentFailed` if a tweezer image could damage the camera."""
        try:
            step = next(script)
            while True:
                gain = self._camera.settings.get("em_gain", 0)
                if isinstance(step, TweezerImageStep) and gain > 1 and not self._allow_em_gain:
                    raise AlignmentFailed(
                        f"The camera has an EM gain of {gain}, at which the tweezer's light can damage it. "
                        'Use the method "atoms". Or dim that light with a filter, and tick allow_em_gain.'
                    )
                step = script.send((yield step))
        except StopIteration as end:
            return end.value


class StepKernel:
    """The kernel for one script. A player is compiled with its lab's amplitudes, so it is per lab."""

    kernel_invariants = {"core", "sequencer", "start_mu", "guard_mu"}  # noqa: RUF012

    def __init__(self, apparatus: Apparatus, camera: CameraClient, lab: Lab, script: Script[Any]) -> None:
        self.core = apparatus.core
        self._scheduler = apparatus.scheduler
        player = create_lab_player(lab, apparatus.experiment.get_device)
        base_sequencer = apparatus.sequencer
        readout_ms = apparatus.lab.sequence.readout_ms
        self.sequencer = Sequencer(
            self.core, player, base_sequencer.sequences, readout_ms, second=base_sequencer.second
        )
        self.start_mu = self.core.seconds_to_mu(1e-9 * TWEEZER_IMAGE_EVENTS * lab.rf.core.event_ns)
        self.guard_mu = self.core.seconds_to_mu(GUARD_S)
        self.end_reason: Exception | None = None
        self._camera = camera
        self._script = script
        self._step: AlignmentStep = next(script)
        self._image_s = 0.0
        self._are_atoms_waiting = False

    @kernel
    def execute_steps(self) -> None:
        """Execute the script's steps until it ends or the scheduler requests a pause."""
        self.core.reset()
        self.sequencer.init()
        opcode = self.get_first_step()
        while opcode != STOP:
            opcode = self.get_next_step(self.execute_step(opcode))

    @kernel
    def execute_step(self, opcode: Int32) -> Int64:
        """Execute one step. Return the imaging duration, which the next static tones must cover."""
        if opcode == TWEEZER_IMAGE:
            return self.take_tweezer_image(self.get_words())
        if opcode == LOAD:
            self.sequencer.load()
        elif opcode == MOVE:
            self.sequencer.play(self.get_words())
        return self.take_image()

    @kernel
    def take_image(self) -> Int64:
        """Take an image and return the duration of the imaging sequence in machine units."""
        start_mu = self.sequencer.take_image()
        return now_mu() - start_mu - self.sequencer.readout_mu

    @kernel
    def take_tweezer_image(self, words: Words) -> Int64:
        """Play `words` during an image, and return the imaging duration in machine units.

        The switch-off is queued before the image begins, so the tones end even if the host crashes.
        """
        self.core.break_realtime()
        delay_mu(self.start_mu)
        tones_on_mu = now_mu()
        self.sequencer.player.play(words)
        tones_off_mu = now_mu()
        at_mu(tones_on_mu + self.guard_mu)
        image_mu = self.take_image()
        if now_mu() < tones_off_mu:
            at_mu(tones_off_mu)
        self.core.wait_until_mu(now_mu())
        return image_mu

    def get_first_step(self) -> Int32:
        """RPC: flush the camera and return the opcode of the pending step."""
        self._camera.flush()
        step = self._step
        self._are_atoms_waiting = isinstance(step, ImageStep) and step.load
        if isinstance(step, TweezerImageStep):
            return TWEEZER_IMAGE
        if isinstance(step, MoveStep):
            return MOVE
        return IMAGE + step.load

    def get_next_step(self, image_mu: Int64) -> Int32:
        """RPC: send the frame to the script, and return the next step's opcode or STOP."""
        self._image_s = self.core.mu_to_seconds(image_mu)
        try:
            self._step = self._script.send(self._read_frame())
        except Exception as end_reason:  # re-raised on the host: passing through the kernel would corrupt it
            self.end_reason = end_reason
            return STOP
        if not self._are_atoms_waiting and self._scheduler.check_pause():
            return STOP
        return self.get_first_step()

    def get_words(self) -> Words:
        """RPC: return the pending step's Program, encoded for the player."""
        step = self._step
        assert not isinstance(step, ImageStep)
        return self.sequencer.player.load(
            step.build_program(self._image_s) if isinstance(step, TweezerImageStep) else step.program
        )

    def _read_frame(self) -> Frame | str:
        """Return the latest image's frame (stacked for two species), or an error message."""
        error_message = next(
            (detection.fault for detection in self._camera.read_image(0) if detection.fault), ""
        )
        frames = () if error_message else self._camera.get_frames()
        if frames:
            if len(frames) == 1:
                return frames[0]
            return np.stack(frames)
        return error_message or "it was lost."
