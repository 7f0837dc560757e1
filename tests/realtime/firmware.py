"""ARTIQ's compiler, `precompile` and `CommKernel`, with the simulated crate behind an emulated CPU.

`Firmware` replaces the socket, and replies to the host as a Kasli would (firmware/runtime/session.rs,
libproto_artiq and ksupport). Importing this module requires ARTIQ, unicorn and pyelftools.
"""

import math
import struct

from artiq.coredevice import comm_kernel
from artiq.coredevice.comm_kernel import CommKernel, Reply, Request
from artiq.coredevice.core import Core
from artiq.coredevice.exceptions import RTIOUnderflow
from unicorn import riscv_const as cpu

from artiq_pca.sim.core import SimulatedCore
from tests.realtime.emulator import BASE, FINISHED, FIRMWARE, Emulator
from tests.realtime.unwinding import Unwinder

SYNC = b"\x5a" * 4
# An id; the file; its line and column; the function; the message; three parameters. Texts are slices.
EXCEPTION = struct.Struct("<9I4x3q")
EXCEPTIONS = FIRMWARE + 0x2000
TEXT = FIRMWARE + 0x3000
MAX_NESTED_EXCEPTIONS = 10
HOST_STRING_LENGTH = 2**32 - 1
SCALAR_SIZES = {"n": 0, "b": 1, "i": 4, "I": 8, "f": 8}
REGISTERS = dict(enumerate([*range(cpu.UC_RISCV_REG_X0, cpu.UC_RISCV_REG_X31 + 1)]))
REGISTERS |= {32 + index: cpu.UC_RISCV_REG_F0 + index for index in range(32)}
FIRST_ARGUMENT = cpu.UC_RISCV_REG_A0
FIRST_FLOAT = cpu.UC_RISCV_REG_FA0
WAIT_POLL_THRESHOLD = 4


def _pack_word(value):
    return struct.pack("<I", value)


def _pack_sized(data):
    return _pack_word(len(data)) + data


def _parse_type_tags(tags):
    """Return each type in a string of RPC tags, as its letter and its element types."""
    tags = iter(tags)

    def parse_tag(tag):
        letter = chr(tag)
        count = next(tags) if letter in "ta" else 1
        assert letter != "a" or count == 1, "only flat arrays are modelled"
        return letter, [parse_tag(next(tags)) for _ in range(count * (letter in "talk"))]

    return [parse_tag(tag) for tag in tags]


def _iterate_fields(parts, address):
    """Yield the type and address of each member of a tuple at `address`, in C layout."""
    for part in parts:
        size = SCALAR_SIZES.get(part[0], 8)
        assert part[0] in "biIfa", "only tuples of numbers and arrays are modelled"
        address += -address % (4 if part[0] == "a" else size)
        yield part, address
        address += size


class Kernel(Emulator):
    """One run of one ELF file. The generator `run_session` suspends until the host replies to an RPC."""

    def __init__(self, library, core):
        super().__init__(library)
        self._core = core
        self._rtio = core._rtio
        self._read = self._cpu.mem_read
        self._active_exceptions = []
        self._pending_call = None
        self._polls = (0, 0)

    def run_session(self, host):
        self.set_entry_state(self._rtio.now_mu)
        address = self._entry
        while address != FINISHED:
            self._pending_call = None
            self._cpu.emu_start(address, FINISHED)
            self._rtio.now_mu = self.now_mu
            if self._pending_call is None:
                break
            address = yield from self._serve_call(host, *self._pending_call)
            if address is None:
                return host.send(Reply.KernelException, self._encode_uncaught_exceptions())
        for attribute in self._iterate_attributes():
            host.send(Reply.RPCRequest, self._encode_request(True, 0, *attribute))
        host.send(Reply.KernelFinished, b"\0")

    def _handle_call(self, emulator, address, size, _):
        name = self._calls[address]
        rtio = self._rtio
        a, b, c = (emulator.reg_read(FIRST_ARGUMENT + index) for index in range(3))
        caller = emulator.reg_read(cpu.UC_RISCV_REG_RA)
        self._polls = caller, self._polls[1] + 1 if caller == self._polls[0] else 0
        try:
            match name:
                case "rtio_output":
                    rtio.now_mu = self.now_mu
                    rtio.queue_event(a, b)
                case "rtio_input_data":
                    self._set_result(rtio.read_input(a))
                case "rtio_get_counter":
                    if self._polls[1] > WAIT_POLL_THRESHOLD:  # skip to the end of wait_until_mu(now_mu())
                        # A wait that ends after the cursor is advanced in increasing steps.
                        rtio.wait_until(max(self.now_mu, rtio.wall_mu + 10 * self._polls[1] ** 2))
                    self._set_result(rtio.read_counter())
                case "rtio_init":
                    rtio.reset()
                case "__artiq_end_catch":
                    self._active_exceptions.pop()
                case "__floatdidf":
                    self._set_float_result(float(struct.unpack("<q", _pack_word(a) + _pack_word(b))[0]))
                case "__fixdfdi":
                    self._set_result(int(self._read_float_argument()))
                case "round":
                    self._set_float_result(
                        math.copysign(
                            math.floor(abs(self._read_float_argument()) + 0.5), self._read_float_argument()
                        )
                    )
                case _:
                    self._pending_call = name, a, b, c, caller
        except RTIOUnderflow as error:
            self._pending_call = "underflow", str(error).encode(), 0, 0, caller
        if self._pending_call:
            emulator.emu_stop()

    def _serve_call(self, host, name, a, b, c, caller):
        """Handle a call that needs the host or the unwinder. Return the address at which to resume."""
        match name:
            case "rpc_send" | "rpc_send_async":
                tags = self._read_slice(b)
                arguments = [
                    self._read_word(c + 4 * index)
                    for index in range(len(_parse_type_tags(tags.split(b":")[0])))
                ]
                if name == "rpc_send":
                    self._core.stack_pointers.append(self._cpu.reg_read(cpu.UC_RISCV_REG_SP))
                    self._core._rpc(lambda: None)  # time passes, and frames arrive
                host.send(Reply.RPCRequest, self._encode_request(name != "rpc_send", a, tags, arguments))
                self._receiving = None
            case "rpc_recv":
                if self._receiving is None:
                    if (yield from host.read_request()) == Request.RPCException:
                        type_tag, text, *numbers, file, line, column, function = yield from host.read_struct(
                            "<2I3q4I"
                        )
                        texts = (
                            file,
                            HOST_STRING_LENGTH,
                            line,
                            column,
                            function,
                            HOST_STRING_LENGTH,
                            text,
                            HOST_STRING_LENGTH,
                        )
                        return self._raise_exception(EXCEPTION.pack(type_tag, *texts, *numbers))
                    (type_tag,) = _parse_type_tags((yield from host.read_sized()))
                    self._receiving = self._receive_value(host.inbox, type_tag, a)
                    a = None
                try:
                    self._set_result(self._receiving.send(a))
                except StopIteration:
                    self._set_result(0)
            case "underflow":
                self._cpu.mem_write(TEXT, a)
                type_tag = self._core.embedded.str_forward_map["0:artiq.coredevice.exceptions.RTIOUnderflow"]
                return self._raise_exception(
                    EXCEPTION.pack(type_tag, TEXT, 0, 1, 1, TEXT, 0, TEXT, len(a), 0, 0, 0)
                )
            case "__artiq_raise" if not EXCEPTIONS <= a < TEXT:
                return self._raise_exception(bytes(self._read(a, EXCEPTION.size)))
            case "__artiq_raise" | "__artiq_resume":
                return self._unwind_stack()
            case _:
                raise NotImplementedError(f"the kernel called {name}")
        return caller

    def _raise_exception(self, exception):
        assert len(self._active_exceptions) < MAX_NESTED_EXCEPTIONS, "too many nested exceptions"
        self._active_exceptions.append(EXCEPTIONS + EXCEPTION.size * len(self._active_exceptions))
        self._cpu.mem_write(self._active_exceptions[-1], exception)
        return self._unwind_stack()

    def _unwind_stack(self):
        registers = {index: self._cpu.reg_read(name) for index, name in REGISTERS.items()}
        exception = self._active_exceptions[-1]
        handler_address = Unwinder(self._elf, BASE, self._read).find_landing_pad(
            registers, self._read_word(exception)
        )
        for index, value in (registers | {10: exception, 11: exception}).items():
            self._cpu.reg_write(REGISTERS[index], value)
        return handler_address

    def _encode_uncaught_exceptions(self):
        def encode_string(pointer, length):
            return _pack_word(length) + (
                _pack_word(pointer) if length == HOST_STRING_LENGTH else self._read(pointer, length)
            )

        message = _pack_word(len(self._active_exceptions))
        for address in self._active_exceptions:
            fields = EXCEPTION.unpack(self._read(address, EXCEPTION.size))
            message += _pack_word(fields[0]) + encode_string(*fields[7:9]) + struct.pack("<3q", *fields[9:])
            message += (
                encode_string(*fields[1:3])
                + _pack_word(fields[3])
                + _pack_word(fields[4])
                + encode_string(*fields[5:7])
            )
        return message + bytes(12 * len(self._active_exceptions) + 5)  # no backtrace, and no RTIO errors

    def _iterate_attributes(self):
        """Yield the attribute write-backs of a non-precompiled kernel, as (object, name, value) RPCs."""
        for symbol in self._symbols.get_symbol_by_name("typeinfo") or ():
            for type_tag in self._iterate_pointers(self._resolve_symbol(symbol)):
                for instance in self._iterate_pointers(self._read_word(type_tag + 4)):
                    self._cpu.mem_write(TEXT, _pack_word(instance))
                    for field in self._iterate_pointers(self._read_word(type_tag)):
                        if tags := self._read_slice(field + 4):
                            yield tags, (TEXT, field + 12, instance + self._read_word(field))

    def _encode_request(self, is_async, service, tags, addresses):
        arguments, result = tags.split(b":")
        values = b"".join(map(self._encode_value, _parse_type_tags(arguments), addresses))
        return bytes([is_async]) + _pack_word(service) + values + b"\0" + _pack_sized(result)

    def _encode_value(self, type_tag, address):
        letter, parts = type_tag
        if letter in SCALAR_SIZES:
            data = self._read(address, SCALAR_SIZES[letter])
        elif letter == "s":
            data = _pack_sized(self._read_slice(address))
        elif letter == "O":
            data = self._read(self._read_word(address), 4)
        else:
            assert letter in "la", f"the tag {letter} is not modelled"
            address = self._read_word(address) if letter == "l" else address
            first = self._read_word(address)
            count = self._read_word(address + 4)
            element = parts[0][0]
            data = b"\1" * (letter == "a") + _pack_word(count) + element.encode()
            if element in SCALAR_SIZES:
                data += self._read(first, count * SCALAR_SIZES[element])
            else:
                data += b"".join(self._encode_value(parts[0], first + 4 * index) for index in range(count))
        return letter.encode() + data

    def _receive_value(self, inbox, type_tag, address):
        """Copy a value from `inbox` to `address`. Yield each size to allocate on the stack."""
        letter, parts = type_tag
        if letter == "t":
            for part, member in _iterate_fields(parts, address):
                yield from self._receive_value(inbox, part, member)
            return
        size = SCALAR_SIZES.get(letter)
        if letter == "a":
            count = inbox[:4]
            del inbox[:4]
            size = int.from_bytes(count, "little") * SCALAR_SIZES[parts[0][0]]
            slot = address
            address = (yield size) if size else 0
            self._cpu.mem_write(slot, _pack_word(address) + bytes(count))
        assert len(inbox) >= size
        self._cpu.mem_write(address, bytes(inbox[:size]))
        del inbox[:size]

    def _read_word(self, address):
        return int.from_bytes(self._read(address, 4), "little")

    def _read_slice(self, address):
        length = self._read_word(address + 4)
        if length:
            return bytes(self._read(self._read_word(address), length))
        return b""

    def _iterate_pointers(self, address):
        while pointer := self._read_word(address):
            yield pointer
            address += 4

    def _set_result(self, value):
        self._cpu.reg_write(FIRST_ARGUMENT, value & 0xFFFF_FFFF)
        self._cpu.reg_write(FIRST_ARGUMENT + 1, value >> 32 & 0xFFFF_FFFF)

    def _read_float_argument(self):
        return struct.unpack("<d", struct.pack("<Q", self._cpu.reg_read(FIRST_FLOAT)))[0]

    def _set_float_result(self, value):
        self._cpu.reg_write(FIRST_FLOAT, struct.unpack("<Q", struct.pack("<d", value))[0])


class Firmware:
    """One connection. It runs only while the host waits to receive, so closing it stops the kernel."""

    def __init__(self, core):
        self.inbox = bytearray()
        self._outbox = bytearray()
        self._core = core
        self._session = self._serve_requests()

    def sendall(self, data):
        self.inbox += data

    def recv(self, size, flags):
        if not self._outbox:
            next(self._session)
        data = self._outbox[:size]
        self._outbox = self._outbox[size:]
        return data

    def close(self):
        self._session.close()

    def send(self, reply, data=b""):
        self._outbox += SYNC + bytes([reply.value]) + data

    def read_struct(self, struct_format):
        while len(self.inbox) < (size := struct.calcsize(struct_format)):
            yield
        values = struct.unpack(struct_format, self.inbox[:size])
        del self.inbox[:size]
        return values

    def read_sized(self):
        (size,) = yield from self.read_struct("<I")
        return (yield from self.read_struct(f"{size}s"))[0]

    def read_request(self):
        sync, type_tag = yield from self.read_struct("4sB")
        assert sync == SYNC, "the host's bytes are out of step"
        return Request(type_tag)

    def _serve_requests(self):
        assert (yield from self.read_struct("14s")) == (b"ARTIQ coredev\n",)
        self._outbox += b"e"
        while True:
            request = yield from self.read_request()
            if request == Request.SystemInfo:
                self.send(Reply.SystemInfo, b"ARZQ")  # the only reply without a version check
            elif request == Request.LoadKernel:
                kernel = Kernel((yield from self.read_sized()), self._core)
                self.send(Reply.LoadCompleted)
            else:
                assert request == Request.RunKernel
                yield from kernel.run_session(self)
                self._core._play_out()


class EmulatedCore(SimulatedCore):
    """`stack_pointers` holds the stack pointer at each RPC. Call `install_emulated_core` first."""

    run = Core.run
    precompile = Core.precompile

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.comm = CommKernel(self)
        self.stack_pointers = []

    def _run_compiled(self, library, embedded, *rest):
        self.embedded = embedded
        super()._run_compiled(library, embedded, *rest)

    def close(self):
        self.comm.close()
        super().close()


def install_emulated_core(monkeypatch):
    """Patch ARTIQ to connect to `Firmware` instead of a socket, and return the device_db entry."""
    monkeypatch.setattr(comm_kernel, "create_connection", lambda core, port: Firmware(core))
    return {"core": {"type": "local", "module": __name__, "class": "EmulatedCore", "arguments": {}}}
