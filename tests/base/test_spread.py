import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from cwcore import InputError
from cwcore.base.spread import Large, spread, spread_over
from cwcore.jobs.executors import local_pool


class Heavy(Large):
    sent = 0

    def __init__(self, value):
        self.value = value

    def __getstate__(self):
        Heavy.sent += 1
        return vars(self)


def task(heavy, i):
    time.sleep(0.05)
    return heavy.value + 1 / i, os.getpid()


def die_elsewhere(parent):
    time.sleep(0.2)
    if os.getpid() != parent:
        os._exit(1)


def test_tasks_run_here_and_there_and_a_large_object_is_sent_once():
    heavy, Heavy.sent = Heavy(10), 0
    tasks = [partial(task, heavy, i) for i in range(1, 7)]
    with local_pool(1) as pool, spread_over(pool, 1):
        rounds = [spread(tasks, 2) for _ in range(3)]
    for found in rounds:
        assert [value for value, _ in found] == [10 + 1 / i for i in range(1, 7)]
        assert len({process for _, process in found}) == 2
    assert Heavy.sent == 1


def test_a_dead_worker_is_explained():
    with local_pool(1) as pool, spread_over(pool, 1), pytest.raises(InputError, match="died"):
        spread([partial(die_elsewhere, os.getpid())] * 2, 2)


def test_a_workers_error_reaches_the_caller():
    tasks = [partial(task, Heavy(0), i) for i in range(4)]
    with ThreadPoolExecutor(2) as pool, spread_over(pool), pytest.raises(ZeroDivisionError):
        spread(tasks, 1)
