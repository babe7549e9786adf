"""Sharing a loop among the threads that `scipy.fft.set_workers` allows the caller: one by default."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import scipy.fft


def in_shares(work: Callable[[int, int], None], count: int) -> None:
    """Call `work(first, last)` for ranges that cover `range(count)`. Its items must be independent."""
    threads = max(1, min(scipy.fft.get_workers(), count))
    ends = [count * share // threads for share in range(threads + 1)]
    if threads == 1:
        work(0, count)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, ends, ends[1:]))
