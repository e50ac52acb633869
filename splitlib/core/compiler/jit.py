"""Compile traced kernels for this CPU, and keep them in memory and on disk."""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs
from llvmlite import ir

from splitlib.core.compiler.memory import Argument, Memory, address
from splitlib.core.compiler.trace import INT, Array, Value, writing
from splitlib.core.output import write_whole

_KEPT_IN_MEMORY = 256
_kernels: dict[Hashable, Any] = {}
_lock = threading.Lock()
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_X86_LEVELS = "x86-64", "x86-64-v2", "x86-64-v3", "x86-64-v4"


def bind(write: Callable[..., object], memory: Memory, *settings: Hashable) -> Callable[[], int]:
    """Return a function that runs a kernel on `memory`, without holding the GIL.

    ``write(memory, *settings)`` traces the kernel. All that it is given is in the key, so a kernel
    that is used again is the one that it would trace. The caller keeps `memory` alive.
    """
    parts, outline = memory.survey()
    key = write, outline, settings
    with _lock:
        if (function := _kernels.get(key)) is None:
            if len(_kernels) >= _KEPT_IN_MEMORY:
                del _kernels[next(iter(_kernels))]
            function = _kernels[key] = _load(_trace(write, memory, settings))
    args = [address(x.numbers) if isinstance(x, Array) else ctypes.addressof(x.cell) for x in parts]
    return partial(function, (ctypes.c_void_p * len(args))(*args))


def _trace(write: Callable[..., object], memory: Memory, settings: Sequence[Hashable]) -> str:
    """Return the kernel as LLVM assembly. It takes one table, since ctypes is slow to pass many."""
    module, pointer, count = ir.Module(), ir.PointerType(), len(memory.survey()[0])
    body = ir.Function(module, ir.FunctionType(INT, [pointer] * count), "body")
    body.attributes.add("noinline")  # so that its arguments keep their noalias
    entry = ir.Function(module, ir.FunctionType(INT, [pointer]), "kernel")
    builder, args = ir.IRBuilder(entry.append_basic_block()), iter(body.args)
    table = builder.load(entry.args[0], typ=ir.ArrayType(pointer, count))
    builder.ret(builder.call(body, [builder.extract_value(table, i) for i in range(count)]))

    def as_traced(part: Array | Argument) -> Array | Value:
        (arg := next(args)).add_attribute("noalias")
        return Array(arg, part.kind)[0] if isinstance(part, Argument) else Array(arg, part.kind)

    with writing(body):
        write(memory.map(as_traced), *settings)
    return str(module)


def _load(source: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = cpu_and_features()
    triple = llvm.get_process_triple()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, jit=True)
    identity = f"{triple} {cpu} {features} {llvm.llvm_version_info} {source}"
    name = hashlib.sha256(identity.encode()).hexdigest() + ".kernel"
    code = _cached(name, lambda: _compile(source, machine))
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()
    function: Any = _ENTRY(linker.get_function_address("kernel"))
    function.owner = linker  # the machine code lives as long as the linker does
    return function


def _compile(source: str, machine: Any) -> bytes:
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _cache_folder() -> Path:
    chosen = os.environ.get("SPLITLIB_CACHE_DIR")
    return Path(chosen or platformdirs.user_cache_dir("splitlib", appauthor=False)).expanduser()


def _cached(name: str, make: Callable[[], bytes]) -> bytes:
    """Return the stored machine code, or if it is missing or fails its checksum, make and store it.

    The cache is only a convenience, so a failure to read or write it is ignored.
    """
    with suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
        stored = (_cache_folder() / name).read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    code = make()
    with suppress(OSError, RuntimeError):
        _cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        write_whole(_cache_folder() / name, hashlib.sha256(code).digest() + code)
    return code


def cpu_and_features() -> tuple[str, str]:
    """Return the CPU model to compile for, with whatever this CPU lacks switched off.

    LLVM may end the process on a name that it does not know, so only a few names are accepted.
    """
    name, (host, features) = os.environ.get("SPLITLIB_CPU"), _host()
    if not name or name == host:
        return host, features
    known = ["generic", *(_X86_LEVELS if llvm.get_process_triple().startswith("x86_64") else ())]
    if name not in known:
        raise ValueError(
            f"SPLITLIB_CPU is {name!r}, but must be one of {', '.join(known)}; "
            f"unset it to compile for this CPU ({host})"
        )
    return name, ",".join(flag for flag in features.split(",") if flag.startswith("-"))


@cache
def _host() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform
        return llvm.get_host_cpu_name(), ""
