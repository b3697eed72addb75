"""A bound on memory, so that a test of a limit fails at once instead of starving the machine."""

from contextlib import contextmanager

import psutil
import pytest


@contextmanager
def at_most_two_more_gigabytes():
    if not hasattr(psutil, "RLIMIT_AS"):
        pytest.skip("needs a limit on the address space")
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    wanted = process.memory_info().vms + 2 * 2**30
    process.rlimit(psutil.RLIMIT_AS, (wanted if before[0] < 0 else min(wanted, before[0]), before[1]))
    try:
        yield
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
