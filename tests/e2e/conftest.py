"""Fixtures: `dirs` for a test that harms nothing, `cluster` or `make_cluster` for one that does."""

import os
import tempfile
import threading
import time
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness", "checks")

import harness  # noqa: E402


def new_directory(parent, prefix):
    """Other users can enter it, because some tests act as one."""
    directory = Path(tempfile.mkdtemp(prefix=prefix, dir=parent)).resolve()
    directory.chmod(0o755)
    return directory


def fail_on_sanitizer_reports(scratch):
    texts = []
    for report in (scratch / "reports").iterdir():
        texts.append(f"{report.name}:\n{report.read_text(errors='replace')}")
        report.unlink()
    if texts:
        pytest.fail("\n".join(texts), pytrace=False)


@pytest.fixture(scope="session")
def scratch():
    assert os.geteuid() == 0, "these tests need root: use tests/run e2e"
    os.umask(0o022)
    directory = new_directory(None, "hacfs-e2e.")
    reports = directory / "reports"
    reports.mkdir()
    reports.chmod(0o1777)

    # A daemon has no standard error, so reports go to files. UBSan's and GLib's failures abort,
    # which ASan then reports.
    where = f"log_path={reports}/report:log_exe_name=1"
    os.environ["ASAN_OPTIONS"] = f"{where}:detect_leaks=1:handle_abort=1:handle_sigill=1"
    os.environ["UBSAN_OPTIONS"] = f"{where}:halt_on_error=1:abort_on_error=1:print_stacktrace=1"
    os.environ["G_SLICE"] = "always-malloc"
    os.environ["G_DEBUG"] = "fatal-criticals"
    os.environ.pop("HACFS_CLUSTER", None)
    yield directory
    try:
        fail_on_sanitizer_reports(directory)
    finally:
        harness.destroy(directory)


@pytest.fixture(autouse=True)
def guard(request, scratch):
    """The timeout's signal cannot end a call that a hung mount holds, but an abort can."""
    marker = request.node.get_closest_marker("timeout")
    limit = float(marker.args[0] if marker else request.config.getini("timeout"))
    watchdog = threading.Timer(limit + 5, harness.abort_mounts, [scratch])
    watchdog.daemon = True
    watchdog.start()
    start = time.monotonic()
    yield
    watchdog.cancel()
    fail_on_sanitizer_reports(scratch)
    # If the signal is handled just as the aborted call raises, pytest loses both and sees a pass.
    assert time.monotonic() - start < limit, "the test hung"


@pytest.fixture
def new_cluster(request, scratch, guard):
    """Makes Clusters that do not exist yet."""
    def new(programs=harness.PROGRAMS):
        cluster = harness.Cluster(new_directory(scratch, "test."), programs)
        request.addfinalizer(cluster.close)
        return cluster
    return new


@pytest.fixture
def make_cluster(new_cluster):
    """Makes running Clusters, from the flags of `local up`."""
    return lambda **flags: new_cluster().up(**flags)


@pytest.fixture
def cluster(make_cluster):
    return make_cluster()


@pytest.fixture(scope="session")
def shared_cluster(request, scratch):
    cluster = harness.Cluster(new_directory(scratch, "shared."))
    request.addfinalizer(cluster.close)
    return cluster.up()


@pytest.fixture(scope="session")
def shared_mounts(shared_cluster):
    return [shared_cluster.mount(), shared_cluster.mount()]


@pytest.fixture
def dirs(shared_cluster, shared_mounts):
    """One new directory, as each of two mounts shows it."""
    # A mount that an earlier test crashed or hung has failed that test, and need fail no more.
    for i, mount in enumerate(shared_mounts):
        if not mount.is_running():
            shared_mounts[i] = shared_cluster.up().mount()
    first, second = shared_mounts
    name = new_directory(first.path, "test.").name
    yield first.path / name, second.path / name
    shared_cluster.print_logs()
