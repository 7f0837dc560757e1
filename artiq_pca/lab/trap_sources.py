"""The trap source of a species: static traps, or a chain of AOD tones.

Code that handles both reads the source's positions and properties, and does not test its type.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar

from artiq_pca.array_types import Floats, Mask
from artiq_pca.lab.chain import Chain


class Layout(IntEnum):
    """The arrangement of the sites: as loaded, or from the first move until the next load."""

    LOADING = 0
    SORTED = 1


@dataclass(frozen=True, eq=False)
class StaticTraps:
    """Traps that exist without RF and never move, so both layouts are the same.

    positions_um: [y, x] of every site of the lab.
    trap_mask: the sites with a working trap for this species.
    """

    # Whether the traps are RF tones, so that disabling the outputs loses the atoms.
    needs_rf: ClassVar[bool] = False
    # The single AOD axis along which the atoms move, or None if they move along both.
    axis: ClassVar[None] = None
    # Whether any site lies elsewhere in the sorted layout than in the loading one.
    is_respaced: ClassVar[bool] = False

    positions_um: Floats
    trap_mask: Mask

    def get_positions_um(self, layout: Layout) -> Floats:
        """Return [y, x] of every site in `layout`."""
        return self.positions_um

    def get_trap_mask(self, layout: Layout) -> Mask:
        """Return the sites that can hold an atom of this species in `layout`."""
        return self.trap_mask

    def resolve_layout(self, layout: Layout) -> Layout:
        """Return the first layout that has the same positions as `layout`."""
        return Layout.LOADING


@dataclass(frozen=True, eq=False)
class AodChain:
    """One line of tones. It loads as a comb, and its first move takes it to the target's spacing.

    The attributes and methods are those of `StaticTraps`. `chain` holds the layouts of all the lab's chains.
    """

    needs_rf: ClassVar[bool] = True

    positions_um: Floats
    trap_mask: Mask
    chain: Chain

    @property
    def axis(self) -> int:
        """The axis along the chain: 0 for y, and 1 for x."""
        return self.chain.axis

    @property
    def is_respaced(self) -> bool:
        """Whether any site lies elsewhere in the sorted layout than in the comb."""
        return self.chain.is_respaced

    def get_positions_um(self, layout: Layout) -> Floats:
        """Return [y, x] of every site in `layout`."""
        if layout == Layout.SORTED:
            return self.chain.sorted_um
        return self.positions_um

    def get_trap_mask(self, layout: Layout) -> Mask:
        """Return the sites that can hold an atom in `layout`. A wider spacing removes the outer ones."""
        if layout == Layout.SORTED:
            return self.trap_mask & self.chain.usable
        return self.trap_mask

    def resolve_layout(self, layout: Layout) -> Layout:
        """Return the first layout that has the same positions as `layout`."""
        if self.is_respaced:
            return layout
        return Layout.LOADING


TrapSource = StaticTraps | AodChain
