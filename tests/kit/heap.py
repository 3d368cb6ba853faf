"""glibc hands a large tensor back to the system once it is freed, so the next one pays for every page again."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_MEGABYTE = 2**20


def keep_freed_memory():
    """Blocks of up to 256 MB are used again. Other allocators are left as they are."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_THRESHOLD, 256 * _MEGABYTE)
    libc.mallopt(_M_TRIM_THRESHOLD, 512 * _MEGABYTE)
