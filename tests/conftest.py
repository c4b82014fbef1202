import gc
import json
import os
from dataclasses import dataclass

import pytest

from popc.cli.main import run


def pytest_configure():
    # The workers and other processes that start from here on already use every core, and BLAS's
    # threads spin while they wait for one.
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{name}_NUM_THREADS", "1")
    # A full collection goes through all that sympy and numba hold, and takes a second.
    gc.set_threshold(20_000, 10, 100)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """A cache that starts empty and that parallel workers share. POPC_TEST_CACHE keeps one."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["POPC_CACHE_DIR"] = os.environ.get("POPC_TEST_CACHE") or str(shared / "cache")
    os.environ["MPLBACKEND"] = "Agg"
    # Otherwise standard error would depend on how fast the machine is.
    os.environ["POPC_QUIET"] = "1"


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def invoke(line, *more):
        status = run([*line.split(), *map(str, more)])
        return Outcome(status, *capsys.readouterr())

    return invoke
