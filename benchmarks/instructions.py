"""Count, in an emulator, the RISC-V instructions that the compiled player runs per RTIO event.

Needs ARTIQ 9, unicorn, pyelftools and pytest. Run from the checkout: python -m benchmarks.instructions
"""

import numpy as np

from artiq_pca import load_lab
from artiq_pca.rf.patterns import build_random_plan
from tests.realtime.crate import compile_kernel
from tests.realtime.emulator import FIRMWARE_NS, INSTRUCTION_NS, Emulator, compute_min_slack_ns
from tests.realtime.kernels import Rig
from tests.sim.crate import create_device_manager

CASES = {
    "urukul, 8x8": ("urukul", 13, 8, {}),
    "phaser, 20x20": ("phaser", 30, 20, {}),
    "urukul, 2 AODs": ("urukul", 13, 8, {"aod.count": 2}),
    "phaser, 4 AODs": ("phaser", 30, 20, {"aod.count": 4}),
}


def main() -> None:
    print(f"{'':<16}{'events':>8}{'instructions':>14}{'ns an event':>13}{'least slack us':>16}")
    for name, (backend, side, target, changes) in CASES.items():
        sizes = {"traps.rows": side, "traps.columns": side, "target.pattern": f"{target}x{target}"}
        rig = Rig(
            load_lab(changes={"rf.backend": backend, **sizes, **changes}),
            create_device_manager(compile_only=True),
        )
        rig.programs = [rig.compiler.compile(build_random_plan(rig.compiler, seed=0)).words]
        emulator = Emulator(compile_kernel(rig.core, rig.play_programs))
        emulator.run(0)
        mean_instructions = np.mean(emulator.costs)
        print(
            f"{name:<16}{len(emulator.events):>8}{mean_instructions:>14.0f}"
            f"{FIRMWARE_NS + INSTRUCTION_NS * mean_instructions:>13.0f}"
            f"{compute_min_slack_ns(emulator, 0, 2**62) / 1e3:>16.1f}"
        )


if __name__ == "__main__":
    main()
