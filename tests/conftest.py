import os
import tempfile
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import settings

from closedloop.sources.lsl_config import write_private_config
from tests import freezing, reruns, selection
from tests.browsers import chromium, find_chromium
from tests.processes import Processes

# Before anything uses LSL, which would otherwise multicast. Children and mne-lsl inherit it.
_scratch = tempfile.TemporaryDirectory()
os.environ["LSLAPICFG"] = str(write_private_config(Path(_scratch.name) / "lsl_api.cfg"))

for _name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"):
    os.environ.pop(_name, None)  # no test opens the developer's own browser

# glibc hands each large array back to the system, and the page faults of the next cost a tenth of a simulation.
# This reaches pytest's workers and every other child.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(32 << 20))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(256 << 20))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--stall-every", type=float, metavar="SECONDS", help="freeze the workers of -n about this often")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    selection.choose(config)


def pytest_configure(config):
    if config.option.stall_every and not hasattr(config, "workerinput"):
        if not config.getoption("numprocesses", 0):
            raise pytest.UsageError("--stall-every needs -n, since it freezes pytest's workers")
        config.add_cleanup(freezing.keep_freezing(config.option.stall_every))


def pytest_report_header(config):
    if config.option.markexpr == selection.QUICK:
        return "only the quick tests; `pytest tests` runs them all"
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    selection.mark_live(items)
    reruns.restrict(config, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with reruns.naming_stalls() if item.get_closest_marker("live") else nullcontext():
        return (yield)


def pytest_unconfigure():
    _scratch.cleanup()


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("CLOSEDLOOP_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no public recordings; set CLOSEDLOOP_DATA")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _shared_heads():
    from tests import shared_heads  # it imports SciPy, which would delay the start of the workers

    with pytest.MonkeyPatch.context() as monkeypatch:
        shared_heads.share(monkeypatch)
        yield


@pytest.fixture(autouse=True)
def state_folder(monkeypatch):
    """Where real drivers keep their budgets: never the user's own.

    It is in memory if it can be. A disk that other tests keep busy can hold a driver's fsync for over a second.
    """
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(dir=memory, ignore_cleanup_errors=True) as folder:
        monkeypatch.setenv("CLOSEDLOOP_STATE", folder)
        yield Path(folder)


@pytest.fixture(autouse=True)
def _patient_probes(request, monkeypatch):
    if request.node.get_closest_marker("live"):
        from tests import rigs

        monkeypatch.setattr(rigs.Probe, "arm", rigs.again_after_a_stall(rigs.Probe.arm))


@pytest.fixture
def browser():
    if not find_chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium; install it, or set CLOSEDLOOP_CHROMIUM")
    with chromium() as started:
        yield started


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
