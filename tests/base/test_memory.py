import pytest

from cwcore.base.memory import available_bytes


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
