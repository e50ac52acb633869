"""Choose the CPU to compile for: this one, or the model that SPLITLIB_CPU names."""

import os
import subprocess
import sys
from functools import cache

import llvmlite.binding as llvm

_OPTIONAL_ON_ARM = "sve", "sve2", "cssc", "mops"
"""There LLVM lists only the features that a CPU has, and not those that it lacks."""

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
    """Return the named model, with whatever this CPU lacks switched off."""
    architecture = llvm.get_process_triple().partition("-")[0]
    host, features = _host()
    if not _llvm_accepts(name):
        baseline = "x86-64" if architecture == "x86_64" else "generic"
        raise ValueError(
            f"SPLITLIB_CPU is {name!r}, which LLVM does not know as a 64-bit {architecture} CPU; "
            f"unset it to compile for this CPU ({host}), or name an older one such as {baseline!r}"
        )
    flags = features.split(",")
    if architecture != "x86_64":
        flags += [f"-{x}" for x in _OPTIONAL_ON_ARM if f"+{x}" not in flags]
    return name, ",".join(flag for flag in flags if flag.startswith("-"))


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
