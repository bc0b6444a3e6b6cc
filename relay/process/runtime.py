"""Settings of the interpreter and the operating system that suit a long-running server."""

import contextlib
import ctypes
import gc
import resource

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MIB = 1024 * 1024


def raise_descriptor_limit() -> None:
    """GitLab opens a connection for each event, and the usual 1,024 descriptors are soon used up."""
    with contextlib.suppress(ValueError, OSError):
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def tune() -> None:
    """Call once all is imported and built."""
    raise_descriptor_limit()
    # By default glibc returns each pack's buffers to the kernel, and faults them in again for the next.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 * _MIB)
        mallopt(_M_TRIM_THRESHOLD, 32 * _MIB)
        mallopt(_M_ARENA_MAX, 1)
    gc.freeze()
    gc.set_threshold(20_000)
