"""Other processes and threads, for tests of who sees what."""

import contextlib
import ctypes
import os
import subprocess
import sys
import threading
import traceback

from harness import mounts_under, run, wait_for

NOBODY = 65534
RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2
REPLACE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC

SERVE = """
import ctypes, fcntl, mmap, os, resource, signal, subprocess, sys, threading, time
REPLACE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
for line in sys.stdin:
    result = None
    try:
        exec(eval(line))
    except OSError as error:
        result = error
    print(repr(OSError(result.errno, "") if isinstance(result, OSError) else result), flush=True)
"""


class Actor:
    """A Python process that runs statements on request. The test is a stranger to its drafts."""

    def __init__(self, directory, user=None):
        self.process = subprocess.Popen(
            [sys.executable, "-S", "-c", SERVE], cwd=directory, text=True, user=user, group=user,
            extra_groups=None if user is None else [], stdin=subprocess.PIPE,
            stdout=subprocess.PIPE, start_new_session=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.process.stdout.close()
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()

    def start(self, code):
        print(repr(code), file=self.process.stdin, flush=True)

    def finish(self):
        """Returns the variable `result`, or raises the OSError that the statements did."""
        result = eval(self.process.stdout.readline())
        if isinstance(result, OSError):
            raise result
        return result

    def do(self, code):
        self.start(code)
        return self.finish()

    def get(self, expression):
        return self.do(f"result = {expression}")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def is_waiting_for_mount(self):
        with open(f"/proc/{self.process.pid}/wchan") as wchan:
            return wchan.read() in ("request_wait_answer", "fuse_simple_request")


def shell(script, directory, program="bash", **options):
    return run(program, "-ec", script, cwd=directory, **options).stdout


@contextlib.contextmanager
def opened(path, flags, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


@contextlib.contextmanager
def meanwhile(*steps):
    """Repeats each step in a thread of its own during the block, and at least once."""
    stop, failures = threading.Event(), []

    def repeat(step):
        try:
            step()
            while not stop.is_set():
                step()
        except Exception:
            failures.append(traceback.format_exc())

    threads = [threading.Thread(target=repeat, args=(step,)) for step in steps]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert not failures, "\n".join(failures)


@contextlib.contextmanager
def mounted_through(cluster, *wrapper):
    """A mount that a command such as `unshare` confines. The leak checker cannot work in there."""
    point = cluster.home / wrapper[0]
    point.mkdir(exist_ok=True)
    options = os.environ["ASAN_OPTIONS"] + ":detect_leaks=0"
    process = subprocess.Popen([*wrapper, cluster.programs / "hacfs", cluster.conf, point, "-f"],
                               env={**os.environ, "ASAN_OPTIONS": options})
    try:
        wait_for(lambda: mounts_under(point), "the mount")
        yield point
    finally:
        run("umount", point)
        process.wait()


def rename2(source, target, flags):
    libc = ctypes.CDLL(None, use_errno=True)
    at_cwd = -100
    if libc.renameat2(at_cwd, bytes(source), at_cwd, bytes(target), flags) < 0:
        raise OSError(ctypes.get_errno(), "renameat2")


def shard_of(path):
    return path.stat().st_ino % 4096


def mount_root(path):
    return next(parent for parent in path.parents if parent.is_mount())


def on_two_shards(a, b):
    """Two new directories on different shards inside `a`, as `a` and `b` show them."""
    root = mount_root(a)
    for name in "xy":
        (root / f"{a.name}.{name}").mkdir()
        (root / f"{a.name}.{name}").rename(a / name)
    assert shard_of(a / "x") != shard_of(a / "y")
    return (a / "x", a / "y"), (b / "x", b / "y")


def aborted(path):
    """The contents of the abandoned drafts of the file of that name, which must be unique."""
    directory = mount_root(path) / ".hacfs" / "aborted"
    return [kept.read_bytes() for kept in directory.iterdir() if kept.stem == path.name]
