"""Find where a compiled kernel catches an exception, from the tables that ARTIQ's compiler writes."""

import struct

from elftools.dwarf.callframe import FDE

RETURN_ADDRESS = 1
STACK_POINTER = 2
OMITTED = 0xFF
LEB128 = 0x01


class _Reader:
    def __init__(self, memory, address):
        self._memory = memory
        self.address = address

    def read_value(self, struct_format):
        size = struct.calcsize(struct_format)
        self.address += size
        return struct.unpack(struct_format, self._memory(self.address - size, size))[0]

    def read_leb128(self, signed=False):
        value = shift = 0
        while True:
            byte = self.read_value("B")
            value = value | (byte & 0x7F) << shift
            shift = shift + 7
            if byte < 0x80:
                if signed and byte & 0x40:
                    return value - (1 << shift)
                return value


class Unwinder:
    """`memory(address, size)` reads the emulator. Registers are a dict keyed by DWARF register number."""

    def __init__(self, elf, base, memory):
        entries = elf.get_dwarf_info(relocate_dwarf_sections=False).EH_CFI_entries()
        self._functions = [entry for entry in entries if isinstance(entry, FDE)]
        self._base = base
        self._memory = memory

    def find_landing_pad(self, registers, exception_id):
        """Pop frames off `registers` until one handles the exception. Return its address, or None."""
        return_address = registers[RETURN_ADDRESS]
        while function := self._find_function(pc_offset := return_address - 1 - self._base):
            start = function["initial_location"]
            if function.lsda_pointer and (
                pad := self._find_handler(function, pc_offset - start, exception_id)
            ):
                return self._base + start + pad
            row = [row for row in function.get_decoded().table if row["pc"] <= pc_offset][-1]
            frame = registers[row["cfa"].reg] + row["cfa"].offset
            for register, rule in row.items():
                if isinstance(register, int):
                    struct_format = "<I" if register < 32 else "<Q"
                    registers[register] = _Reader(self._memory, frame + rule.arg).read_value(struct_format)
            registers[STACK_POINTER], return_address = frame, registers[RETURN_ADDRESS]
        return None

    def _find_function(self, pc_offset):
        for function in self._functions:
            if 0 <= pc_offset - function["initial_location"] < function["address_range"]:
                return function

    def _find_handler(self, function, pc_offset, exception_id):
        table = _Reader(self._memory, self._base + function.lsda_pointer)
        assert table.read_value("B") == OMITTED
        types = table.read_value("B") != OMITTED and table.read_leb128() + table.address
        field = table.read_leb128 if table.read_value("B") == LEB128 else lambda: table.read_value("<I")
        actions = table.read_leb128() + table.address
        while table.address < actions:
            start = field()
            length = field()
            pad = field()
            action = table.read_leb128()
            if start <= pc_offset < start + length:
                return (
                    pad
                    if not action or self._has_matching_clause(actions + action - 1, types, exception_id)
                    else 0
                )
        return 0

    def _has_matching_clause(self, action, types, exception_id):
        while True:
            record = _Reader(self._memory, action)
            clause = record.read_leb128(signed=True)
            link = record.address
            # A clause is a relative pointer to a pointer to an id. With none, it catches everything.
            offset = clause and _Reader(self._memory, types - 4 * clause).read_value("<i")
            if not offset:
                return True
            pointer = _Reader(self._memory, types - 4 * clause + offset).read_value("<I")
            if _Reader(self._memory, pointer).read_value("<I") == exception_id:
                return True
            if not (step := record.read_leb128(signed=True)):
                return False
            action = link + step
