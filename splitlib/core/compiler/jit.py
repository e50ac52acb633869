"""Compile traced kernels for this CPU, and keep them in memory and on disk."""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding as llvm
from llvmlite import ir

from splitlib.core.compiler.memory import Argument, Memory
from splitlib.core.compiler.target import cpu_and_features
from splitlib.core.compiler.trace import FLOAT, INT, Array, Value, writing
from splitlib.core.output import write_whole

Declared = TypeVar("Declared", bound=Memory)

_KEPT_IN_MEMORY = 256
_kernels: dict[Hashable, Any] = {}
_lock = threading.Lock()


def bind(key: Hashable, write: Callable[[Declared], object], memory: Declared) -> Callable[[], int]:
    """Return a function that runs a kernel on `memory`, without holding the GIL.

    `write` traces the kernel, and `key` must identify all that the trace depends on. The caller
    keeps `memory` alive.
    """
    parts = memory.parts()
    with _lock:
        if key not in _kernels:
            if len(_kernels) >= _KEPT_IN_MEMORY:
                del _kernels[next(iter(_kernels))]
            _kernels[key] = _load(_trace(write, memory), [_c_type(x) for x in parts])
        function = _kernels[key]
    args = [x.numbers.ctypes.data if isinstance(x, Array) else x.number for x in parts]
    return partial(function, *args)


def _c_type(part: Array | Argument) -> Any:
    if isinstance(part, Array):
        return ctypes.c_void_p
    return ctypes.c_double if part.kind == FLOAT else ctypes.c_int64


def _trace(write: Callable[[Declared], object], memory: Declared) -> str:
    """Return the kernel as LLVM assembly."""
    types = [ir.PointerType() if isinstance(x, Array) else x.kind for x in memory.parts()]
    function = ir.Function(ir.Module(), ir.FunctionType(INT, types), "kernel")
    args = iter(function.args)

    def as_traced(part: Array | Argument) -> Array | Value:
        arg = next(args)
        if isinstance(part, Argument):
            return Value(arg)
        arg.add_attribute("noalias")
        return Array(arg, part.kind)

    with writing(function):
        write(memory.map(as_traced))
    return str(function.module)


def _load(source: str, c_types: list[Any]) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = cpu_and_features()
    triple = llvm.get_process_triple()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, jit=True)
    identity = f"{triple} {cpu} {features} {llvm.llvm_version_info} {source}"
    name = hashlib.sha256(identity.encode()).hexdigest() + ".kernel"
    code = _read_cached(name)
    if code is None:
        code = _compile(source, machine)
        _write_cached(name, code)
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()
    function: Any = ctypes.CFUNCTYPE(ctypes.c_int64, *c_types)(
        linker.get_function_address("kernel")
    )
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
    if chosen := os.environ.get("SPLITLIB_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "splitlib"


def _read_cached(name: str) -> bytes | None:
    """Return the stored machine code, unless it is missing or fails its checksum."""
    with suppress(OSError, RuntimeError):  # RuntimeError: there is no home folder
        stored = (_cache_folder() / name).read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _write_cached(name: str, code: bytes) -> None:
    """The cache is only a convenience, so a failure is ignored."""
    with suppress(OSError, RuntimeError):
        _cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        write_whole(_cache_folder() / name, hashlib.sha256(code).digest() + code)
