"""Takes from the calling process everything but computing, and talking on the descriptors that it already has."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import mmap
import os
import resource
import signal
import sys
from pathlib import Path
from types import ModuleType

HEAP_BYTES = 512 << 20  # beyond what is in use at lock-down, and what pictures need
FRAMES_IN_HEAP = 64  # 16 references and their motion data, our own history, and work space in floats
_PR_SET_PDEATHSIG, _PR_SET_NO_NEW_PRIVS = 1, 38
_CAPABILITY_VERSION_3 = 0x20080522
_ALLOWED = (
    *("read", "write", "close", "brk", "munmap", "mremap", "madvise", "futex", "sched_yield"),
    *("clock_gettime", "gettimeofday", "getpid", "gettid", "getrandom", "sched_getaffinity"),
    *("rt_sigreturn", "rt_sigprocmask", "restart_syscall", "exit", "exit_group"),
)


def _load_seccomp() -> ModuleType | None:
    try:
        import pyseccomp
    except (ImportError, OSError, RuntimeError):
        return None
    module: ModuleType = pyseccomp
    return module


_seccomp = _load_seccomp()
_libc = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None


def _prctl(option: int, value: int) -> bool:
    return _libc is not None and _libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0))) == 0


def die_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def close_all_but(descriptor: int, below: int = 1024) -> None:
    os.closerange(0, descriptor)
    os.closerange(descriptor + 1, below)


def drop_privileges() -> None:
    """Before a plug-in is imported, so that the threads and programs that it starts have none either."""
    _drop_capabilities()
    _prctl(_PR_SET_NO_NEW_PRIVS, 1)


def _drop_capabilities() -> None:
    """The daemon may hold CAP_NET_RAW, or be root."""
    if _libc is not None:
        _libc.capset((ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)())


def _set_limits(frame_bytes: int) -> bool:
    limits = dict.fromkeys((resource.RLIMIT_CORE, resource.RLIMIT_FSIZE, resource.RLIMIT_NPROC), 0)
    with contextlib.suppress(OSError):
        in_use = int(Path("/proc/self/statm").read_text().split()[5]) * mmap.PAGESIZE
        limits[resource.RLIMIT_DATA] = in_use + HEAP_BYTES + FRAMES_IN_HEAP * frame_bytes
    limits[resource.RLIMIT_NOFILE] = 0
    try:
        for kind, value in limits.items():
            hard = resource.getrlimit(kind)[1]
            value = value if hard == resource.RLIM_INFINITY else min(value, hard)
            resource.setrlimit(kind, (value, value))
    except (OSError, ValueError):
        return False
    return True


def _filter_calls(has_threads: bool) -> bool:
    if _seccomp is None:
        return False
    try:
        calls = _seccomp.SyscallFilter(_seccomp.ERRNO(errno.EPERM))
        if has_threads:
            calls.set_attr(_seccomp.Attr.CTL_TSYNC, 1)
        for name in _ALLOWED:
            calls.add_rule(_seccomp.ALLOW, name)
        not_executable = _seccomp.Arg(2, _seccomp.MASKED_EQ, mmap.PROT_EXEC, 0)
        calls.add_rule(_seccomp.ALLOW, "mmap", not_executable)
        calls.add_rule(_seccomp.ALLOW, "mprotect", not_executable)
        calls.load()
    except OSError:
        return False
    return True


def lock_down(frame_bytes: int, has_threads: bool = False) -> set[str]:
    """Returns the protections that are now on. Any other thread must have started after `drop_privileges`."""
    _drop_capabilities()
    applied = {
        "rlimits": _set_limits(frame_bytes),
        "no_new_privs": _prctl(_PR_SET_NO_NEW_PRIVS, 1),
        "seccomp": _filter_calls(has_threads),
    }
    return {name for name, is_on in applied.items() if is_on}
