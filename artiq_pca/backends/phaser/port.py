"""Port for Phaser with the multi-tone DDS gateware, on ARTIQ 9. Each tone change is one RTIO event.

`core.reset()` clears the card and holds its DAC in reset, so `init` must follow it; `resume` detects this.
Newer gateware has a servo, which is bypassed: the driver's `init` connects the tones directly to the DAC.
"""

from typing import Any

from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.realtime.artiq_names import INLINE, Int32, at_mu, delay_mu, kernel, now_mu
from artiq_pca.realtime.multi_aod_player import GetDevice
from artiq_pca.realtime.player import KEEP_PHASE, Player
from artiq_pca.realtime.rtio_port import TICK_MU, RtioPort, find_device, require_setting
from artiq_pca.rf.tuning import Tuning

DAC_CONFIG = 0x02
MIXER_AND_NCO_ON = 1 << 6 | 1 << 4
DAC_CONTROL = 4
TRANSMITTING = 0b011
READ_SLACK_MU = 125_000


class _Oscillator:
    """A tone, and the words last written to it."""

    kernel_invariants = {"dds"}

    def __init__(self, dds: Any) -> None:
        self.dds = dds
        self.frequency = self.amplitude = 0


class PhaserPort(RtioPort):
    """A `Port` whose tones are the oscillators of two outputs. Writes take effect immediately."""

    kernel_invariants = RtioPort.kernel_invariants | {
        "channels",
        "fpgas",
        "oscillators",
        "tones",
        "mixer_words",
        "attenuation_db",
    }

    def __init__(self, lab: Lab, tuning: Tuning, get_device: GetDevice) -> None:
        self.channels = _find_channels(lab, lab.aod_number, get_device)
        if self.channels[0] is self.channels[1]:
            raise InputError("Both channels of [rf.phaser] are the same device in device_db.py.")
        super().__init__(lab, tuning, self.channels[0].core)
        self.fpgas = list(dict.fromkeys(channel.fpga for channel in self.channels))
        for other_aod in range(lab.aod_number):  # `init` would undo the set-up of a card that two AODs share
            if any(channel.fpga in self.fpgas for channel in _find_channels(lab, other_aod, get_device)):
                raise InputError(
                    f"AODs {other_aod + 1} and {lab.aod_number + 1} have outputs on the same Phaser. "
                    "Give each AOD cards of its own in rf.phaser.more_channels."
                )
        self.oscillators = [dds for channel in self.channels for dds in channel.ddss]
        self.tones = [
            _Oscillator(self.channels[axis].ddss[tone_index]) for axis, tone_index in tuning.tone_places()
        ]
        self.mixer_words = [
            int(channel.dac.frequency_to_ftw(hz))
            for channel, hz in zip(self.channels, tuning.device.offsets_hz)
        ]
        self.attenuation_db = float(lab.rf.phaser.attenuation_db)

    @kernel
    def init(self) -> None:
        """Initialise the card with all tones off, and set its attenuators and mixers. Call after a reset."""
        self.dark()
        for fpga in self.fpgas:
            self.core.break_realtime()
            fpga.init()
        for axis in range(2):
            channel = self.channels[axis]
            self.core.break_realtime()
            channel.init()
            channel.attenuator.set_att(self.attenuation_db)
            channel.stage_dac_nco_mixer_frequency_mu(self.mixer_words[axis])
        for fpga in self.fpgas:
            # DAC34H84.enable_mixer() names an undefined variable in early ARTIQ 9, and does not compile.
            config = fpga.dac.read(DAC_CONFIG) & 0xFFFF
            self.core.break_realtime()
            fpga.dac.write(DAC_CONFIG, config | MIXER_AND_NCO_ON)
            fpga.dac.sync()
        self.core.break_realtime()

    @kernel
    def resume(self) -> bool:
        """Return whether the card is transmitting, which is False after a reset. The cursor is unchanged."""
        # A read blocks until its timestamp, so schedule it now instead of at the caller's cursor.
        cursor_mu = now_mu()
        is_running = True
        for fpga in self.fpgas:
            at_mu(self.core.get_rtio_counter_mu() + READ_SLACK_MU)
            is_running = is_running and fpga.read(DAC_CONTROL) == TRANSMITTING
        at_mu(cursor_mu)
        return is_running

    @kernel
    def dark(self) -> None:
        """Disable every tone of both outputs, at an event rate that the CPU can sustain."""
        for dds in self.oscillators:
            delay_mu(self.event_mu)
            dds.set_amplitude_mu(0)
        # Accumulators are held after a reset, and after an interruption in `tune`.
        for dds in self.oscillators:
            delay_mu(self.event_mu)
            dds.enable_phase_accumulator(True)
        delay_mu(TICK_MU)

    @kernel
    def tune(self, tone, frequency: Int32, amplitude: Int32, phase: Int32) -> None:  # type: ignore[no-untyped-def]
        """Set a tone's frequency and amplitude words, and its phase at time 0 in 2**-16 turns."""
        dds = tone.dds
        tone.frequency = frequency
        tone.amplitude = amplitude
        dds.set_frequency_mu(frequency)
        delay_mu(TICK_MU)
        dds.set_amplitude_mu(amplitude)
        if phase == KEEP_PHASE:
            delay_mu(4 * TICK_MU)
        else:
            delay_mu(TICK_MU)
            dds.enable_phase_accumulator(False)
            delay_mu(TICK_MU)
            dds.set_phase_offset_mu(self._compute_phase_offset(frequency, phase, now_mu() + TICK_MU))
            delay_mu(TICK_MU)
            dds.enable_phase_accumulator(True)
            delay_mu(TICK_MU)

    @kernel(flags=INLINE)
    def write(self, tone, frequency: Int32, amplitude: Int32) -> None:  # type: ignore[no-untyped-def]
        """Write whichever of a tone's two words have changed, in two ticks."""
        remaining_mu = 2 * TICK_MU
        if frequency != tone.frequency:
            tone.frequency = frequency
            tone.dds.set_frequency_mu(frequency)
            if amplitude != tone.amplitude:
                delay_mu(TICK_MU)
                remaining_mu = TICK_MU
        if amplitude != tone.amplitude:
            tone.amplitude = amplitude
            tone.dds.set_amplitude_mu(amplitude)
        delay_mu(remaining_mu)

    @kernel(flags=INLINE)
    def commit(self, delay_ticks: Int32) -> None:
        """Advance the timeline by `delay_ticks` of 8 ns. The writes have already taken effect."""
        self.rest(delay_ticks)


def make_player(lab: Lab, tuning: Tuning, get_device: GetDevice) -> Player:
    """Create the player for the outputs that [rf.phaser] assigns to the single AOD of `lab`."""
    return Player(tuning, PhaserPort(lab, tuning, get_device))


def _find_channels(lab: Lab, aod: int, get_device: GetDevice) -> list[Any]:
    if aod:
        keys = (f"more_channels, for AOD {aod + 1},",) * 2
    else:
        keys = ("row_channel", "column_channel")
    return [_find_channel(lab, *pair, get_device) for pair in zip(keys, lab.rf.phaser.get_channels(aod))]


def _find_channel(lab: Lab, key: str, name: str, get_device: GetDevice) -> Any:
    phaser = lab.rf.phaser
    channel = find_device(get_device, name, "PhaserMTDDSChannel", f"rf.phaser.{key} (ARTIQ 9 only)")
    require_setting("rf.phaser.tones", phaser.tones, name, channel.tones)
    for dds in channel.ddss:
        require_setting("rf.phaser.bandwidth_mhz", phaser.bandwidth_mhz, name, dds.bandwidth / 1e6)
    if channel.has_upconverter:
        raise InputError(f"{name!r} is on an upconverter Phaser. artiq-pca drives only the baseband board.")
    return channel
