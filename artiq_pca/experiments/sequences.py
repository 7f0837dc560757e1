"""Select the loading and imaging sequences: TTL pulses, a custom device, or an ndscan fragment."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

from artiq_pca.errors import InputError
from artiq_pca.experiments.lab_source import get_search_directories
from artiq_pca.realtime.artiq_names import kernel
from artiq_pca.realtime.sequencer import ScienceExposures, SecondExposure, TtlSequences, TtlZoneSequences

if TYPE_CHECKING:
    from artiq_pca.lab import Lab


class FragmentSequences:
    """Drives an ndscan fragment through a scan's life cycle, outside a scan."""

    kernel_invariants = {"core", "fragment"}  # noqa: RUF012

    def __init__(self, core: Any, fragment: Any) -> None:
        self.core = core
        self.fragment = fragment
        self.is_set_up = self._has_parameters = False

    @contextmanager
    def enter_host_setup(self) -> Iterator[None]:
        """Run ``host_setup`` and ``host_cleanup`` around the block.

        Compile and run kernels inside it, because ``host_setup`` may create attributes that they use.
        """
        # Deferred until the run has begun, because the previous run may still change the datasets.
        if self._has_parameters:
            self.fragment.recompute_param_defaults()
        else:
            self.fragment.init_params()
            getattr(self.fragment, "prepare", lambda: None)()  # only an ExpFragment has it
            self._has_parameters = True
        self.is_set_up = False
        try:
            self.fragment.host_setup()
            yield
        finally:
            self.fragment.host_cleanup()

    @kernel
    def run_device_setup(self) -> None:
        """Run ``device_setup`` before each load, as a scan does before each point. It precedes the comb."""
        self.is_set_up = False
        self._set_up_devices()

    @kernel
    def load(self) -> None:
        """Run the fragment's ``load``."""
        self.fragment.load()

    @kernel
    def load_zone(self) -> None:
        """Run the fragment's ``load_zone``. Compiled only for a lab with a loading zone."""
        self._set_up_devices()
        self.fragment.load_zone()

    @kernel
    def image(self) -> None:
        """Run the fragment's ``image``."""
        self._set_up_devices()
        self.fragment.image()

    @kernel
    def image_second(self) -> None:
        """Run the fragment's ``image_second``, after `image`. Compiled only for two species."""
        self.fragment.image_second()

    @kernel
    def off(self) -> None:
        """Run the fragment's ``off`` and then its ``device_cleanup``."""
        self.is_set_up = False
        self.fragment.off()
        self.fragment.device_cleanup()

    @kernel
    def _set_up_devices(self) -> None:
        if not self.is_set_up:
            self.fragment.device_setup()
            self.core.break_realtime()
            self.is_set_up = True


class _SecondImageAdapter:
    """Adapter for ``image_second`` of custom `sequences`, whose ``off`` serves both species."""

    kernel_invariants = {"core", "sequences"}  # noqa: RUF012

    def __init__(self, core: Any, sequences: Any) -> None:
        self.core = core
        self.sequences = sequences

    @kernel
    def image(self) -> None:
        self.sequences.image_second()

    @kernel
    def off(self) -> None:
        pass


# ARTIQ's compiler gives each attribute of a class one type, so other sequences need other classes.
class _ScienceSecondImageAdapter(_SecondImageAdapter):
    """`_SecondImageAdapter` for the science sequences."""


class _ScienceSecondExposure(SecondExposure):
    """`SecondExposure` for the science sequences."""


def choose_sequences(
    experiment: Any, lab: "Lab", explicit_sequences: Any, get_device: Callable[[str], Any]
) -> Any:
    """Return `explicit_sequences`, or the sequences configured in ``[sequence]`` if it is None.

    Raises `InputError` if they lack a kernel method that `lab` requires.
    """
    core = experiment.get_device("core")
    if explicit_sequences is not None:
        return _validate_sequences(explicit_sequences, lab)
    if lab.sequence.fragment:
        fragment = _import_fragment_class(lab.sequence.fragment)(experiment, [])
        return FragmentSequences(core, _validate_sequences(fragment, lab))
    if lab.sequence.device:
        return _validate_sequences(get_device(lab.sequence.device), lab)
    return (TtlZoneSequences if lab.loading_zone.is_enabled else TtlSequences)(core, lab, get_device)


def create_second_exposure(
    core: Any, lab: "Lab", first_sequences: Any, get_device: Callable[[str], Any]
) -> SecondExposure | None:
    """Create the second species' exposure, or return None if `lab` has one species.

    `first_sequences` are the sequences that image the first species.
    """
    if len(lab.setup.species) == 1:
        return None
    if isinstance(first_sequences, TtlSequences):
        return SecondExposure(core, lab, TtlSequences(core, lab.setup.species[1].lab, get_device))
    return SecondExposure(core, lab, _SecondImageAdapter(core, first_sequences))


def create_science_exposures(core: Any, lab: "Lab", sequences: Any) -> ScienceExposures | None:
    """Create the exposures of the science `sequences`, or return None if there are none.

    Raises `InputError` if they lack a kernel method that `lab` requires.
    """
    if sequences is None:
        return None
    _validate_sequences(sequences, lab, loads_atoms=False)
    second = None
    if len(lab.setup.species) > 1:
        second = _ScienceSecondExposure(core, lab, _ScienceSecondImageAdapter(core, sequences))
    return ScienceExposures(core, sequences, second)


def _validate_sequences(sequences: Any, lab: "Lab", loads_atoms: bool = True) -> Any:
    required_methods = ["image", "off"]
    if loads_atoms:
        required_methods.insert(0, "load")
    if loads_atoms and lab.loading_zone.is_enabled:
        required_methods.append("load_zone")
    if len(lab.setup.species) > 1:
        required_methods.append("image_second")
    for name in required_methods:
        if not hasattr(getattr(sequences, name, None), "artiq_embedded"):
            raise InputError(
                f"The sequences {type(sequences).__name__} have no @kernel method {name}(). "
                f"Give them {'(), '.join(required_methods[:-1])}() and {required_methods[-1]}()."
            )
    return sequences


def _import_fragment_class(name: str) -> Any:
    module, _, class_name = name.rpartition(".")
    directories = [str(directory) for directory in get_search_directories()]
    # The directories stay on sys.path, because the module may import its siblings later.
    sys.path.extend(directory for directory in directories if directory not in sys.path)
    try:
        fragment_class = getattr(import_module(module), class_name, None)
    except ImportError as error:
        raise InputError(
            f"sequence.fragment = {name!r} cannot be imported: {error}. "
            f"Modules are looked for among those installed, and in {' and '.join(directories)}."
        ) from error
    if not hasattr(fragment_class, "build_fragment"):
        raise InputError(f"sequence.fragment = {name!r}, but {module} has no ndscan fragment {class_name}.")
    return fragment_class
