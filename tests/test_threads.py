"""The pool that screening runs on."""

import threading
import time
from contextlib import closing

import pytest

from pyomo_ulo.threads import Threads, blocks

WAIT = 30  # seconds; only a broken pool waits that long


@pytest.mark.parametrize("count", [0, 1, 31, 32, 96, 192, 193, 1000])
def test_blocks_cover_the_range_evenly(count):
    parts = [list(range(count))[block] for block in blocks(count, 96)]
    sizes = [len(part) for part in parts]
    assert [k for part in parts for k in part] == list(range(count))
    assert max(sizes) <= min(96, min(sizes) + 1)
    assert len(parts) == 1 if count < 32 else len(parts) % 2 == 0


@pytest.mark.parametrize("count", [1, 2, 4])
def test_nested_jobs_keep_their_order_and_the_cap(count):
    running, seen = threading.active_count(), set()

    def power(k):
        seen.add(threading.get_ident())
        time.sleep(1e-3 * (k % 3))
        return k**2

    with closing(Threads(count)) as threads:
        found = threads.map(lambda n: threads.map(power, range(n)), range(9))
        assert threading.active_count() < running + count
    assert found == [[k**2 for k in range(n)] for n in range(9)]
    assert len(seen) <= count
    assert threading.active_count() == running


def test_the_caller_and_a_spare_thread_work_at_once():
    both = threading.Barrier(2, timeout=WAIT)
    with closing(Threads(2)) as threads:
        assert sorted(threads.map(lambda _: both.wait(), range(2))) == [0, 1]


def test_threads_start_only_when_needed():
    running = threading.active_count()
    with closing(Threads(64)) as threads:
        assert threads.map(abs, [-1]) == [1]
        assert threading.active_count() == running
        assert threads.map(abs, [-1, -2]) == [1, 2]
        assert threading.active_count() == running + 1


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("items", [[0, 1, 2], [2, 1, 0]])
def test_an_error_reaches_the_caller(count, items):
    with closing(Threads(count)) as threads, pytest.raises(ZeroDivisionError):
        threads.start(lambda: threads.map(lambda k: 1 / k, items))()


def test_closing_drops_queued_jobs_and_ends_one_that_waits_for_them():
    running, begun, done = threading.active_count(), threading.Event(), []
    threads = Threads(2)

    def step(k):
        begun.set()
        end = time.monotonic() + WAIT
        while not threads._closed and time.monotonic() < end:
            time.sleep(1e-3)
        done.append(k)

    threads.start(lambda: threads.map(step, range(5)))
    assert begun.wait(WAIT)
    threads.close()
    assert done == [0]
    assert threading.active_count() == running
