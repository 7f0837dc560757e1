"""Run a kernel's real RISC-V ELF file in the Unicorn CPU emulator, and list the RTIO events it sends."""

import io
import struct
from collections import deque

import pytest

BASE = 0x1000_0000
FIRMWARE = 0x2000_0000
STACK = 0x3000_0000
SIZE = 0x40_0000
# In the firmware's page: the timeline's cursor (high word first), where the kernel returns to, and its calls.
NOW = FIRMWARE
FINISHED = FIRMWARE + 0x10
CALLS = FIRMWARE + 0x100
RETURN_INSTRUCTION = struct.pack("<I", 0x00008067)
CURSOR = struct.Struct("<I4xI")  # as rv32g's registers are spaced
RELOCATE_BY_BASE = 3
FPU_ON = 1 << 13
# A model of Kasli's CPU: ARTIQ's own bound for one event of a bare TTL loop, and 1.25 cycles an instruction.
FIRMWARE_NS = 480
INSTRUCTION_NS = 10
FIFO_DEPTH = 128
FIRST_SLACK_NS = 100_000


class Emulator:
    """`events` holds (time, channel, address, data), and `costs` the instructions run before each."""

    def __init__(self, library):
        unicorn = pytest.importorskip("unicorn")
        elffile = pytest.importorskip("elftools.elf.elffile")
        self._registers = unicorn.riscv_const
        self._block_hook = unicorn.UC_HOOK_BLOCK
        self._cpu = cpu = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
        self.events = []
        self.costs = []
        self._instruction_count = 0
        self._calls = {}
        for start in (BASE, FIRMWARE, STACK):
            cpu.mem_map(start, SIZE)
        self._elf = elf = elffile.ELFFile(io.BytesIO(library))
        for segment in elf.iter_segments("PT_LOAD"):
            cpu.mem_write(BASE + segment["p_vaddr"], segment.data())
        self._symbols = symbols = elf.get_section_by_name(".dynsym")
        for section in elf.iter_sections("SHT_RELA"):
            for relocation in section.iter_relocations():
                is_base_relative = relocation["r_info_type"] == RELOCATE_BY_BASE
                if is_base_relative:
                    value = BASE
                else:
                    value = self._resolve_symbol(symbols.get_symbol(relocation["r_info_sym"]))
                cpu.mem_write(
                    BASE + relocation["r_offset"], struct.pack("<I", value + relocation["r_addend"])
                )
        self._entry = self._resolve_symbol(symbols.get_symbol_by_name("__modinit__")[0])
        cpu.hook_add(unicorn.UC_HOOK_CODE, self._handle_call, begin=CALLS, end=CALLS + 0x1000)

    @property
    def now_mu(self):
        high, low = CURSOR.unpack(self._cpu.mem_read(NOW, CURSOR.size))
        return high << 32 | low

    def run(self, start_mu):
        self._cpu.hook_add(self._block_hook, self._count_instructions, begin=BASE, end=BASE + SIZE)
        self.set_entry_state(start_mu)
        self._cpu.emu_start(self._entry, FINISHED)
        return self.events

    def set_entry_state(self, start_mu):
        self._cpu.mem_write(NOW, CURSOR.pack(*divmod(start_mu, 2**32)))
        self._cpu.reg_write(self._registers.UC_RISCV_REG_MSTATUS, FPU_ON)
        self._cpu.reg_write(self._registers.UC_RISCV_REG_SP, STACK + SIZE - 16)
        self._cpu.reg_write(self._registers.UC_RISCV_REG_RA, FINISHED)

    def _resolve_symbol(self, symbol):
        if symbol["st_shndx"] != "SHN_UNDEF":
            return BASE + symbol["st_value"]
        if symbol.name == "now":
            return NOW
        address = CALLS + 4 * len(self._calls)
        self._calls[address] = symbol.name
        self._cpu.mem_write(address, RETURN_INSTRUCTION)
        return address

    def _count_instructions(self, cpu, address, size, _):
        self._instruction_count += size // 4

    def _handle_call(self, cpu, address, size, _):
        name = self._calls[address]
        first = self._registers.UC_RISCV_REG_A0
        assert name == "rtio_output", f"the player called {name}, which costs time or is an exception"
        target = cpu.reg_read(first)
        data = cpu.reg_read(first + 1)
        self.events.append((self.now_mu, target >> 8, target & 0xFF, data))
        self.costs.append(self._instruction_count)
        self._instruction_count = 0


def compute_min_slack_ns(emulator, start_mu, end_mu, slowdown=1.0):
    """Return the minimum slack of the events from `start_mu` to `end_mu`, on the model of Kasli's CPU."""
    wall_ns = start_mu - FIRST_SLACK_NS
    min_slack_ns = FIRST_SLACK_NS
    fifo = deque(maxlen=FIFO_DEPTH)
    for (time, *_), instructions in zip(emulator.events, emulator.costs, strict=True):
        if start_mu <= time < end_mu:
            wall_ns += slowdown * (FIRMWARE_NS + INSTRUCTION_NS * instructions)
            min_slack_ns = min(min_slack_ns, time - wall_ns)
            fifo.append(time)
            if len(fifo) == FIFO_DEPTH:
                wall_ns = max(wall_ns, fifo[0])
    return min_slack_ns
