import threading

import numpy as np
import pytest

from bids_mrfseg.compute import threads


@pytest.fixture(params=[1, 2, 5], autouse=True)
def count(request):
    before = threads.thread_count()
    threads.set_thread_count(request.param)
    yield request.param
    threads.set_thread_count(before)


def test_nested_work_keeps_its_order_and_to_the_threads_allowed(count):
    seen = set()

    def cell(row, column):
        seen.add(threading.get_ident())
        return np.sort(np.arange(20_000)[::-1])[row * column]

    table = threads.in_parallel(
        lambda row: threads.in_parallel(lambda column: cell(row, column), range(9)), range(7)
    )
    np.testing.assert_array_equal(table, np.outer(range(7), range(9)))
    assert len(seen) <= count


def test_as_many_calls_run_at_once_as_there_are_threads(count):
    meeting = threading.Barrier(count, timeout=600)
    assert sorted(threads.together(*[meeting.wait] * count)) == list(range(count))


def test_the_first_error_is_raised_once_nothing_runs():
    running = set()

    def work(item):
        running.add(item)
        np.sort(np.arange(200_000 * (item > 3))[::-1])
        running.remove(item)
        if item in (3, 4):
            raise ValueError(item)

    with pytest.raises(ValueError, match="3"):
        threads.in_parallel(work, range(50))
    assert not running


@pytest.mark.parametrize("size", [0, 1, 70_001])
@pytest.mark.parametrize("axis", [0, -1])
def test_work_in_pieces_equals_work_on_the_whole(size, axis):
    a, b = np.random.default_rng(0).random((2, 3, size) if axis else (2, size, 3))
    np.testing.assert_array_equal(threads.in_pieces(np.less, a, b, axis=axis), a < b)
