import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cwcore.base.memory import Buffers, available_bytes


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_control_groups_limit(tmp_path, line, file):
    (tmp_path / "cgroup").write_text(f"{line}\n3:cpu:/other\n")
    (limit := tmp_path / file).parent.mkdir(parents=True)
    limit.write_text("max\n")
    assert available_bytes(tmp_path, tmp_path) > 123_456
    limit.write_text("123456\n")
    assert available_bytes(tmp_path, tmp_path) == 123_456


def test_threads_take_turns_at_a_scarce_large_buffer():
    buffers, inside, seen = Buffers(most_large=1), [], []

    def borrow(large):
        with buffers.lent(large) as buffer:
            inside.append(large)
            time.sleep(0.01)
            seen.append((large, id(buffer), inside.count(True)))
            inside.remove(large)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(borrow, [True, False] * 6))
    assert max(count for *_, count in seen) == 1
    (shared,) = {name for large, name, _ in seen if large}
    assert shared not in {name for large, name, _ in seen if not large}
