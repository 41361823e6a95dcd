"""The compiled loop of `ids`. Run as a module, it writes its machine code to the file named.

Given all the arguments of `ids`, it is `ids`.

The loop reaches the C library only through addresses that it is given, and has no constants in
memory, so its code runs wherever it is put. Each packet is searched alone: streams and fragments
are not rebuilt.
"""

import os
import sys
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import cfunc, types
from numba.extending import intrinsic

from controller_app.functions.builtin import ids
from placement.compiled import Array, inlined

_IPV4, _IPV6, _ETHERNET_BYTES = 0x0800, 0x86DD, 14
_TCP, _UDP, _ICMP, _ICMPV6 = 6, 17, 1, 58
_DONT_WAIT, _LOW_HALF = 0x40, 2**32 - 1


def _call_address(typing_context: object, function: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        word, kinds = ir.IntType(64), signature.args[1]
        words = [
            context.cast(builder, builder.extract_value(given[1], index), kind, types.int64)
            for index, kind in enumerate(kinds)
        ]
        pointer = ir.FunctionType(word, [word] * len(words)).as_pointer()
        return builder.call(builder.inttoptr(given[0], pointer), words)

    return types.int64(function, arguments), generate


def _bytes_at(typing_context: object, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.inttoptr(given[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.uint8)(address), generate


_call, _bytes = intrinsic(_call_address), intrinsic(_bytes_at)


@inlined
def _half_word(frame: Array, at: int) -> int:
    return np.int64(frame[at]) << 8 | np.int64(frame[at + 1])  # type: ignore[return-value]


@inlined
def payload(frame: Array, length: int) -> tuple[int, int]:
    """The start and end of what follows the transport header.

    Where that cannot be found, it is all after the IP header.
    """
    ip, protocol = _ETHERNET_BYTES, -1
    if length >= ip + 40 and _half_word(frame, 12) == _IPV6:
        start, end, protocol = ip + 40, ip + 40 + _half_word(frame, ip + 4), int(frame[ip + 6])
    elif length >= ip + 20 and _half_word(frame, 12) == _IPV4:
        start, end = ip + (frame[ip] & 0x0F) * 4, ip + _half_word(frame, ip + 2)
        if not _half_word(frame, ip + 6) & 0x1FFF:  # a later fragment has no such header
            protocol = int(frame[ip + 9])
    else:
        return 0, 0
    end = min(end, length)
    if protocol == _TCP and end - start >= 20:
        start += (frame[start + 12] >> 4) * 4
    elif protocol in (_UDP, _ICMP, _ICMPV6):
        start += 8
    return min(start, end), end


@inlined
def _has_signature(table: Array, address: int, length: int) -> bool:
    start, end = payload(_bytes(address), length)
    for index in range(table[ids.SIGNATURE_COUNT]):
        at = ids.SIGNATURES + 2 * index
        if _call(table[ids.MEMMEM], (address + start, end - start, table[at], table[at + 1])):
            return True
    return False


def _pass_frames(table: Array) -> None:
    """Returns at each alert, and sends that batch when it is called again."""
    inbox = table[ids.INBOX + 2] - 8 * (ids.IN_VECTORS - ids.INBOX)
    outbox, ports = inbox + 8 * (ids.OUTBOX - ids.INBOX), inbox - 8 * (ids.INBOX - ids.PORTS)
    while True:
        onward, sent = table[ids.PORTS + 1 - table[ids.TURN]] & _LOW_HALF, 0
        while sent < table[ids.PENDING]:  # a full queue loses the frame, as a wire would
            rest = (onward, outbox + 64 * sent, table[ids.PENDING] - sent, _DONT_WAIT)
            sent += max(int(np.int32(_call(table[ids.SENDMMSG], rest))), 1)
        table[ids.PENDING], alerts = 0, table[ids.ALERTS]

        _call(table[ids.POLL], (ports, 2, -1))
        if table[ids.PORTS + 1 - table[ids.TURN]] >> 48:  # so that neither direction starves
            table[ids.TURN] = 1 - table[ids.TURN]
        batch = (table[ids.PORTS + table[ids.TURN]] & _LOW_HALF, inbox, ids.BATCH, _DONT_WAIT, 0)
        for row in range(np.int32(_call(table[ids.RECVMMSG], batch))):
            address = table[ids.IN_VECTORS + 2 * row]
            length = table[ids.INBOX + 8 * row + 7] & _LOW_HALF
            found = _has_signature(table, address, length)
            table[ids.ALERTS] += found
            if not (found and table[ids.DROPS]):
                table[ids.OUT_VECTORS + 2 * table[ids.PENDING]] = address
                table[ids.OUT_VECTORS + 2 * table[ids.PENDING] + 1] = length
                table[ids.PENDING] += 1
        if table[ids.ALERTS] != alerts:
            return


pass_frames = cfunc(types.void(types.CPointer(types.int64)), error_model="numpy")(_pass_frames)


def machine_code(triple: str | None = None) -> bytes:
    """For any processor of that kind. Empty if the code would not run without a linker."""
    # Inlined into its wrapper, the loop is seen never to raise, and all use of Python falls away.
    module = llvm.parse_assembly(pass_frames.inspect_llvm().replace("noinline", "alwaysinline"))
    for each in (*module.functions, *module.global_variables):
        if not each.is_declaration and each.name != pass_frames.native_name:
            each.linkage = "internal"
    target = llvm.Target.from_triple(triple or module.triple)
    machine = target.create_target_machine(reloc="pic", codemodel="small")
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    compiled = llvm.ObjectFileRef.from_data(machine.emit_object(module))
    sections = {each.name(): each.data() for each in compiled.sections() if each.size()}
    is_alone = sum(not each.is_declaration for each in module.functions) == 1
    needs_linking = b".rela.text" in sections or b".rel.text" in sections
    return bytes(sections.get(b".text", b"")) if is_alone and not needs_linking else b""


if __name__ == "__main__" and len(sys.argv) > 2:
    ids.main(pass_frames.address)
elif __name__ == "__main__":
    partial = Path(f"{sys.argv[1]}.{os.urandom(4).hex()}")
    partial.write_bytes(machine_code())
    partial.replace(sys.argv[1])
