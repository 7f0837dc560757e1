"""Open a Spectrum AWG through the vendor's `spcm` package, and configure the settings common to all modes."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import Any, TypeVar

from artiq_pca.backends.spectrum.settings import Settings
from artiq_pca.errors import InputError

TRIGGER_LEVEL_MV = 1500
POLL_TIMEOUT_S = 1.0
Closable = TypeVar("Closable", bound=Any)


def import_spcm() -> Any:
    """Import and return `spcm`. Raises `InputError` if it or the vendor's driver is missing."""
    logging.getLogger("pint.util").setLevel(logging.ERROR)  # spcm redefines five of its units
    try:
        import spcm
    except ImportError as error:
        raise InputError(
            f'the Spectrum back end needs spcm ({error}): pip install "artiq-pca[spectrum]".'
        ) from error
    except Exception as error:  # with no driver, spcm_core raises a plain Exception
        raise InputError(f"spcm cannot load the vendor's driver: {error}") from error
    return spcm


def open_card(spcm: Any, identifier: str) -> Any:
    """Open the `spcm.Card` named `identifier`, such as /dev/spcm0. The caller must close it."""
    card = spcm.Card(identifier)  # if card_type is also passed, spcm 1.13 rejects every card
    try:
        card.open()
    except spcm.SpcmDeviceNotFound:
        card._closed = True  # otherwise its destructor would send commands to a missing card
        raise InputError(
            f"no Spectrum card opens as {identifier}. Is it free? Name it with --device."
        ) from None
    if card.function_type() != spcm.SPCM_TYPE_AO:
        card.close()
        raise InputError(f"{identifier} is a {card.product_name()}, which is no AWG. Name one with --device.")
    return card


def get_card_names(identifiers: Sequence[str], count: int) -> list[str]:
    """Return `identifiers`, or the driver's first `count` card names if it is empty.

    Raises `InputError` unless there are exactly `count` distinct names.
    """
    names = list(identifiers) or [f"/dev/spcm{card_index}" for card_index in range(count)]
    if len(names) != count or len(set(names)) != count:
        raise InputError(
            f"the lab needs {count} different cards, but those named are {', '.join(names)}. Give --device "
            "once for each, in the order of the AODs."
        )
    return names


def open_resources(openers: Iterable[Callable[[], Closable]]) -> list[Closable]:
    """Call each of `openers` and return the results. If one raises, close those already opened."""
    with ExitStack() as stack:
        opened = [stack.enter_context(closing(opener())) for opener in openers]
        stack.pop_all()
    return opened


def configure_card(spcm: Any, card: Any, settings: Settings, mode: int, outputs: int = 2) -> None:
    """Set the card's `mode`, and configure its first `outputs`, reference clock and trigger input."""
    if (channel_count := card.num_channels()) < outputs:
        raise InputError(
            f"{card} has {channel_count} outputs, but the lab needs {outputs} on each card. "
            "Check rf.spectrum.cards and rf.spectrum_samples.outputs."
        )
    max_amplitude_mv = card.get_i(spcm.SPC_READAOGAINMAX)
    if settings.full_scale_mv > max_amplitude_mv:
        raise InputError(
            f"rf.spectrum.full_scale_mv = {settings.full_scale_mv} exceeds the {max_amplitude_mv} mV that "
            f"{card} can output. Lower it."
        )
    card.card_mode(mode)
    channels = spcm.Channels(card, card_enable=(spcm.CHANNEL0 << outputs) - 1)
    channels.amp(settings.full_scale_mv)
    channels.enable(True)
    if settings.reference_clock_mhz is not None:
        clock = spcm.Clock(card)
        clock.mode(spcm.SPC_CM_EXTREFCLOCK)
        clock.reference_clock(round(1e6 * settings.reference_clock_mhz))
    trigger = spcm.Trigger(card)
    trigger.or_mask(spcm.SPC_TMASK_EXT0)
    trigger.ext0_mode(spcm.SPC_TM_POS)
    trigger.ext0_coupling(spcm.COUPLING_DC)
    trigger.ext0_level0(TRIGGER_LEVEL_MV)


@contextmanager
def close_on_error(spcm: Any, close: Callable[[], None]) -> Iterator[None]:
    """On any error, call `close`. The driver's own errors become `InputError`."""
    try:
        yield
    except BaseException as error:
        close()
        if isinstance(error, spcm.SpcmException):
            raise InputError(f"cannot set up the Spectrum card: {error}") from error
        raise


def wait_until(condition: Callable[[], Any], timeout_message: str) -> None:
    """Poll `condition` until it is true.

    After POLL_TIMEOUT_S, raise RuntimeError with a message that starts with `timeout_message`.
    """
    deadline = time.monotonic() + POLL_TIMEOUT_S
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"{timeout_message} within {POLL_TIMEOUT_S:g} s.")
