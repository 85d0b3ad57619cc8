import pytest

from marc_env.support.cores import usable_cores

V1 = {"cpu/job/cpu.cfs_quota_us": "200000", "cpu/job/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/step/cpu.max": "300000 100000"}, 3),
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "200000 100000"}, 2),
        ("0::/job", {"job/cpu.max": "400000 100000", "cpu.max": "100000 100000"}, 1),
        ("0::/job", {"other/cpu.max": "100000 100000"}, 8),
        ("0::/seen/from/the:host", {"cpu.max": "200000 100000"}, 2),
        ("3:cpuset:/\n2:cpu,cpuacct:/job/step\n0::/", V1, 2),
        ("3:cpuset:/job\n2:cpu,cpuacct:/\n0::/", V1, 8),
    ],
)
def test_the_tightest_quota_above_a_process_counts(membership, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(8)), raising=False)
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path, tmp_path / "membership") == cores
