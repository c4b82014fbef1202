"""The count of cores, on copies of the files by which Linux describes its cgroups."""

import os

import pytest

from popc.runtime.runs import cores

V2 = "30 24 0:26 {root} {top}/v2 rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 24 0:29 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "34 24 0:30 {root} {top}/v1 rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
)


def quota_of_v1(folder, allowed):
    return {f"{folder}/cpu.cfs_quota_us": allowed, f"{folder}/cpu.cfs_period_us": 50000}


CASES = {
    "no cgroups": ("", "/", "", {}, 8),
    "no quota": (V2, "/", "0::/", {"v2/cpu.max": "max 100000"}, 8),
    "a container": (V2, "/", "0::/", {"v2/cpu.max": "250000 100000"}, 3),
    "part of a core": (V2, "/", "0::/", {"v2/cpu.max": "10000 100000"}, 1),
    "more than the affinity": (V2, "/", "0::/", {"v2/cpu.max": "6400000 100000"}, 8),
    "a batch job's step": (
        V2,
        "/",
        "0::/job/step/task",
        {
            "v2/job/cpu.max": "200000 100000",
            "v2/job/step/cpu.max": "400000 100000",
            "v2/job/step/task/cpu.max": "max 100000",
            "v2/other/cpu.max": "100000 100000",
        },
        2,
    ),
    "version 1": (
        V1 + V2,
        "/",
        "3:cpuset:/other\n2:cpu,cpuacct:/job\n0::/",
        quota_of_v1("v1", -1) | quota_of_v1("v1/job", 200000) | quota_of_v1("v1/other", 50000),
        4,
    ),
    "version 1 in a container": (
        V1,
        "/docker/abc",
        "2:cpu,cpuacct:/docker/abc",
        quota_of_v1("v1", 100000),
        2,
    ),
    "damaged files": ("odd\n" + V2, "/", "odd\n0::/", {"v2/cpu.max": "100000"}, 8),
}


@pytest.mark.parametrize(("mounts", "root", "groups", "files", "count"), CASES.values(), ids=CASES)
def test_the_least_of_affinity_and_quotas(
    mounts, root, groups, files, count, monkeypatch, tmp_path
):
    described = {"mountinfo": mounts.format(root=root, top=tmp_path), "cgroup": groups}
    for name, content in (files | described if mounts else {}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(cores, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    assert cores.available_cores() == count
