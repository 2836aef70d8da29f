"""Real clusters and mounts for tests. Each lives in a directory of its own, and only the
processes and mounts that belong to that directory are ever signalled or aborted."""

import contextlib
import json
import os
import re
import select
import shutil
import signal
import subprocess
import tempfile
import time
from collections import namedtuple
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("HACFS_BUILD", SOURCE / "build-test")).resolve()
OPTIMISED_BUILD = Path(os.environ.get("HACFS_OPTIMISED_BUILD", SOURCE / "build-release")).resolve()
PROGRAMS = BUILD / "tools"

MountEntry = namedtuple("MountEntry", "point type source options connection")


def wait_for(condition, what, timeout=30):
    """Returns the condition's first true result."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}"
        time.sleep(0.02)
    return result


def run(*command, check=True, timeout=90, **options):
    """Runs a command to its end, and captures its output as text."""
    result = subprocess.run(
        [str(word) for word in command], stdin=subprocess.DEVNULL, capture_output=True,
        errors="surrogateescape", timeout=timeout, **options)
    assert not check or result.returncode == 0, (
        f"{result.args} exited with {result.returncode}:\n{result.stdout}{result.stderr}")
    return result


def mounts_under(directory):
    def unescape(field):
        return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field))

    entries = []
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]:
        head, tail = ([unescape(f) for f in part.split(b" ")] for part in line.split(b" - ", 1))
        if Path(head[4]).is_relative_to(directory):
            entries.append(MountEntry(Path(head[4]), tail[0], tail[1], head[5].split(","),
                                      head[2].split(":")[1]))
    return entries


def processes_under(directory, name=None):
    """The pids of our programs that were given a path in `directory`."""
    names = [name] if name else ["hacfs", "mount.hacfs", "hacfsd", "hacfsctl"]
    pids = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if os.fsdecode((process / "comm").read_bytes()).strip() in names:
                words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
                if any(Path(word).is_relative_to(directory) for word in words[1:]):
                    pids.append(int(process.name))
    return sorted(pids)


def end_process(pid, number=signal.SIGKILL):
    """Sends a signal, and waits until the process has ended."""
    with contextlib.suppress(ProcessLookupError):
        handle = os.pidfd_open(pid)
        try:
            signal.pidfd_send_signal(handle, number)
            assert select.select([handle], [], [], 60)[0], f"process {pid} does not end"
        finally:
            os.close(handle)


def abort_mounts(directory):
    """Fails every call, present and future, on the FUSE mounts in `directory`."""
    connections = [m.connection for m in mounts_under(directory) if m.type.startswith("fuse.")]
    if not connections:
        return
    with tempfile.TemporaryDirectory() as control:
        run("mount", "-t", "fusectl", "fusectl", control)
        try:
            for connection in connections:
                with contextlib.suppress(FileNotFoundError):
                    Path(control, connection, "abort").write_text("1")
        finally:
            run("umount", control)


def destroy(directory):
    """Removes a directory with its mounts and daemons, whatever state they are in."""
    abort_mounts(directory)
    for pid in processes_under(directory):
        end_process(pid)
    for mount in reversed(mounts_under(directory)):
        run("umount", "--lazy", "--no-canonicalize", "--internal-only", mount.point, check=False)
    assert not mounts_under(directory)
    shutil.rmtree(directory)


class Daemon:
    """What can be done to a node or a mount, given its `pid` and `log_path`."""

    def kill(self):
        end_process(self.pid)

    def stop(self):
        end_process(self.pid, signal.SIGTERM)

    def freeze(self):
        os.kill(self.pid, signal.SIGSTOP)

    def thaw(self):
        os.kill(self.pid, signal.SIGCONT)

    def log(self):
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def anonymous_bytes(self):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.search(r"RssAnon:\s*(\d+) kB", status)[1]) << 10


class Node(Daemon):
    def __init__(self, cluster, number):
        self.number = number
        self.directory = cluster.directory / f"node{number}"
        self.log_path = self.directory / "hacfsd.log"
        self.cluster = cluster

    @property
    def pid(self):
        return int((self.directory / "hacfsd.pid").read_text())

    @property
    def address(self):
        host, port = re.search(rf"^{self.number} = (.*):(\d+)$", self.cluster.conf.read_text(),
                               re.MULTILINE).groups()
        return host, int(port)

    def start(self):
        """Starts this node alone, and returns once it has opened its directory."""
        run("setsid", "--fork", self.cluster.programs / "hacfsd", self.cluster.conf, self.number,
            self.directory, "--log", self.log_path)

    def empty(self):
        shutil.rmtree(self.directory)
        self.directory.mkdir()


class Mount(Daemon):
    def __init__(self, cluster, path, options):
        self.path = path
        self.log_path = path.with_name(path.name + ".log")
        path.mkdir(exist_ok=True)
        with open(self.log_path, "ab") as log:
            self.process = subprocess.Popen(
                [cluster.programs / "hacfs", cluster.conf, path, "-f", "-o", options],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
        self.pid = self.process.pid
        wait_for(lambda: mounts_under(path) or not self.is_running(), f"a mount at {path}")
        assert self.is_running(), f"cannot mount: {self.log()}"

    def is_running(self):
        return self.process.poll() is None

    def unmount(self):
        """Also clears a mount that was killed."""
        was_running = self.is_running()
        run("umount", "--no-canonicalize", self.path)
        assert self.process.wait(60) == 0 or not was_running, self.log()


class Cluster:
    """A cluster of `hacfsctl local up`, in `home`/cluster, with its mounts beside it."""

    def __init__(self, home, programs=PROGRAMS):
        self.home = home
        self.programs = programs
        self.directory = home / "cluster"
        self.conf = self.directory / "cluster.conf"
        self.mounts = []

    def ctl(self, *arguments, **options):
        return run(self.programs / "hacfsctl", *arguments, **options)

    def up(self, **flags):
        self.ctl("local", "up", self.directory, *(f"--{k}={v}" for k, v in flags.items()))
        return self

    def down(self):
        self.ctl("local", "down", self.directory)

    def node(self, number):
        return Node(self, number)

    @property
    def nodes(self):
        return [self.node(n + 1) for n in range(len(list(self.directory.glob("node*"))))]

    def mount(self, options="defaults"):
        self.mounts.append(Mount(self, self.home / f"mount{len(self.mounts) + 1}", options))
        return self.mounts[-1]

    def status(self):
        result = self.ctl("-c", self.conf, "status", "--json", check=False)
        assert result.stdout, result.stderr
        status = json.loads(result.stdout)
        assert (result.returncode == 0) == status["healthy"]
        return status

    def wait_healthy(self, timeout=60):
        wait_for(lambda: self.status()["healthy"], "every replica to be current", timeout)

    def print_logs(self):
        for daemon in self.nodes + self.mounts:
            print(f"--- {daemon.log_path}", *daemon.log().splitlines()[-30:], sep="\n")

    def close(self):
        """Stops cleanly, so that leaks are reported, and then removes whatever is left."""
        try:
            if self.conf.exists():
                self.down()
        finally:
            self.print_logs()
            destroy(self.home)
            for mount in self.mounts:
                mount.process.wait()
