"""Choose the CPU to compile for: this one, or the model that SPLITLIB_CPU names."""

import os
import subprocess
import sys
from functools import cache

import llvmlite.binding as llvm

# The optional instruction sets that LLVM draws on for ordinary arithmetic, by architecture.
_X86 = "sse3 ssse3 sse4.1 sse4.2 popcnt avx avx2 fma fma4 xop bmi bmi2 tbm lzcnt movbe"
_AVX512 = "avx512f avx512cd avx512bw avx512dq avx512vl"
_ARM = "sve sve2 cssc mops"
_INSTRUCTION_SETS = {"x86_64": f"{_X86} {_AVX512} egpr", "aarch64": _ARM, "arm64": _ARM}

_TRY_A_NAME = """
import sys
import llvmlite.binding as llvm
llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(sys.argv[1])
machine.emit_object(llvm.parse_assembly("define void @nothing() { ret void }"))
"""


def cpu_and_features() -> tuple[str, str]:
    """Return the CPU model and features to compile for."""
    name = os.environ.get("SPLITLIB_CPU")
    return _chosen(name) if name else _host()


def _host() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform
        return llvm.get_host_cpu_name(), ""


@cache
def _chosen(name: str) -> tuple[str, str]:
    """Return the named model and its features, or raise if its code could not run here."""
    llvm.initialize_native_target()
    triple = llvm.get_process_triple()
    architecture = triple.partition("-")[0]
    host, features = _host()
    baseline = "x86-64" if architecture == "x86_64" else "generic"
    advice = f"unset it to compile for this CPU ({host}), or name an older one such as {baseline!r}"
    if not _llvm_accepts(name):
        raise ValueError(
            f"SPLITLIB_CPU is {name!r}, which LLVM does not know as a 64-bit {architecture} CPU; "
            + advice
        )
    lacking = [
        wanted
        for wanted in _INSTRUCTION_SETS.get(architecture, "").split()
        if not _has(triple, host, features, wanted) and _has(triple, name, "", wanted)
    ]
    if lacking:
        raise ValueError(
            f"SPLITLIB_CPU is {name!r}, which needs instructions that this CPU lacks "
            f"({', '.join(lacking)}); {advice}"
        )
    # Whatever else this CPU lacks is of little use to a kernel, and is simply switched off.
    return name, ",".join(flag for flag in features.split(",") if flag.startswith("-"))


def _llvm_accepts(name: str) -> bool:
    """Try the name in another process, since LLVM prints its complaints and may then exit."""
    trial = subprocess.run(
        [sys.executable, "-P", "-c", _TRY_A_NAME, name],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    ignored = name == "help" or b"not a recognized processor" in trial.stderr
    return trial.returncode == 0 and not ignored


def _has(triple: str, cpu: str, features: str, wanted: str) -> bool:
    """Whether a CPU model with these features has an instruction set.

    llvmlite cannot list a model's features. But LLVM inlines a function only into a caller that
    has all the features that it asks for, so we see whether it does.
    """
    with_wanted = f"{features},+{wanted}".lstrip(",")
    module = llvm.parse_assembly(f"""
        target triple = "{triple}"
        define void @inner(ptr %p) "target-cpu"="{cpu}" "target-features"="{with_wanted}" {{
            store volatile i8 0, ptr %p
            ret void
        }}
        define void @outer(ptr %p) "target-cpu"="{cpu}" "target-features"="{features}" {{
            call void @inner(ptr %p)
            ret void
        }}
    """)
    machine = llvm.Target.from_triple(triple).create_target_machine()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    return "@inner" not in str(module.get_function("outer"))
