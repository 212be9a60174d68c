import os

import pytest

from bids_mrfseg.workflow import resources


@pytest.fixture(autouse=True)
def large_machine(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**26, "SC_PAGE_SIZE": 4096}.get)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, (64, 256)),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/cpu.max": "350000 100000",
                "sys/fs/cgroup/job/memory.max": str(4 * 2**30),
                "sys/fs/cgroup/job/step/cpu.max": "max 100000",
                "sys/fs/cgroup/job/step/memory.max": "max",
            },
            (3, 4),
        ),
        (
            {
                "proc/self/cgroup": "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n",
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "50000",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": str(2**31),
            },
            (1, 2),
        ),
    ],
)
def test_control_groups_limit_the_job(files, expected, tmp_path):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert (resources.given_cpus(tmp_path), resources.given_memory_gb(tmp_path)) == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16", "MEM_PER_CPU": "2048"}, (4, 8)),
        ({"CPUS_ON_NODE": "2", "MEM_PER_NODE": "3072"}, (2, 3)),
        ({"MEM_PER_NODE": "0"}, (64, 256)),
    ],
)
def test_slurm_limits_the_job(variables, expected, monkeypatch, tmp_path):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (resources.given_cpus(tmp_path), resources.given_memory_gb(tmp_path)) == expected


def test_flags_only_lower_the_limits(monkeypatch):
    monkeypatch.setattr(resources, "given_cpus", lambda: 4)
    monkeypatch.setattr(resources, "given_memory_gb", lambda: 8)
    assert resources.allowed(16, 32, 100) == resources.Resources(4, 4, 8)
    assert resources.allowed(3, 2, 1.5) == resources.Resources(3, 2, 1.5)
