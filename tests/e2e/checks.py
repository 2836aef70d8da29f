"""Assertions and sample data for the tests of commands and failures."""

import contextlib
import hashlib
import os
import random
import shlex
import stat

from harness import mounts_under, processes_under, run


def assert_refused(result, *causes, hint=""):
    """One line on standard error, with the cause and then a hint, and a non-zero exit."""
    assert result.returncode in (1, 2), result.stderr
    assert result.stdout == ""
    assert result.stderr.endswith("\n") and result.stderr.count("\n") == 1, result.stderr
    said_cause, said_hint = result.stderr.split("; hint: ")
    for cause in causes:
        assert str(cause) in said_cause
    assert said_hint.strip() and hint in said_hint


def describe_tree(root, skip=()):
    """Each path's mode and content. Does not enter the paths in `skip`."""
    found = {}
    for path in root.iterdir():
        if path in skip:
            continue
        mode = path.lstat().st_mode
        if stat.S_ISDIR(mode):
            content = describe_tree(path, skip)
        elif stat.S_ISLNK(mode):
            content = os.readlink(path)
        else:
            with open(path, "rb") as file:
                content = hashlib.file_digest(file, "sha1").hexdigest()
        found[path.name] = (mode, content)
    return found


@contextlib.contextmanager
def nothing_changes(cluster):
    """In the cluster's home: no file, mount or process. Running nodes may write their own data."""
    def observe():
        mounts = mounts_under(cluster.home)
        pids = processes_under(cluster.home)
        live = [node for node in cluster.nodes if processes_under(node.directory)]
        skip = [m.point for m in mounts] + [node.directory for node in live]
        skip += [mount.log_path for mount in cluster.mounts]
        return mounts, pids, [node.pid for node in live], describe_tree(cluster.home, skip)

    before = observe()
    yield
    assert observe() == before


def write_random(path, size, seed=0):
    """No two mebibytes are alike, though most of the bytes are made only once."""
    block = random.Random(seed).randbytes(2 << 20)
    with open(path, "wb") as file:
        for index, offset in enumerate(range(0, size, 1 << 20)):
            start = index * 251 % (1 << 20)
            file.write(block[start:start + min(1 << 20, size - offset)])


def make_tree(root, large=24 << 20):
    """Enough directories to reach every shard, with files from empty to several blobs long."""
    generator = random.Random(1)
    for d in range(12):
        directory = root / f"dir{d % 3}" / f"sub {d}"
        directory.mkdir(parents=True)
        for f, size in enumerate([0, 1, 700, 4096, 9000, 70_000, 300_000]):
            (directory / f"file{f}").write_bytes(generator.randbytes(size))
        (directory / "file1").chmod(0o751)
        (directory / "link").symlink_to("file2")
    write_random(root / "large", large + 12345)
    return root


def run_isolated(script, **options):
    """Runs a shell script in a mount namespace of its own, which keeps no hacfs mount alive."""
    prelude = "umount --all --lazy --no-canonicalize --types fuse.hacfs\n"
    return run("unshare", "--mount", "--propagation", "private", "sh", "-ec", prelude + script,
               **options)


def quote(*words):
    return shlex.join(map(str, words))
