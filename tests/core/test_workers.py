import threading

import pytest

from segreg.core.workers import Workers


def test_results_keep_their_order_also_when_maps_are_nested():
    with Workers(3) as workers:
        found = workers.map(lambda a: workers.map(lambda b: (a, b), range(5)), range(20))
    assert found == [[(a, b) for b in range(5)] for a in range(20)]


def test_the_caller_is_one_of_the_threads():
    meeting = threading.Barrier(2, timeout=30)

    def name(_):
        meeting.wait()
        return threading.current_thread().name

    with Workers(2) as workers:
        assert set(workers.map(name, range(2))) == {threading.current_thread().name, "segreg_0"}


@pytest.mark.parametrize("in_caller", [False, True])
def test_an_error_in_any_thread_is_raised(in_caller):
    meeting, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def fail(_):
        meeting.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError), Workers(2) as workers:
        workers.map(fail, range(2))
