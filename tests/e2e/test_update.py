"""Updates are plain POSIX on their own mount, and all or nothing elsewhere."""

import errno
import fcntl
import mmap
import os
import random
import signal
import sqlite3
import subprocess

import pytest

from actors import Actor, meanwhile, opened, shell
from harness import wait_for

APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND


@pytest.mark.parametrize("commit", [
    "os.close(fd)", "os.fsync(fd)", "os.fdatasync(fd)", "fcntl.flock(fd, fcntl.LOCK_UN)",
    "fcntl.lockf(fd, fcntl.LOCK_UN)", "os.kill(os.getpid(), signal.SIGKILL)"])
def test_update_shows_here_at_once_and_elsewhere_at_its_commit(dirs, commit):
    a, b = dirs
    old = b"o" * 6_000_000
    new = b"head" + old[4:100] + bytes(900) + b"t" * 5_000_000
    (a / "f").write_bytes(old)
    with Actor(a) as updater:
        updater.do("fd = os.open('f', os.O_RDWR); fcntl.flock(fd, fcntl.LOCK_EX)")
        updater.do("os.write(fd, b'head'); os.ftruncate(fd, 100)")
        updater.do("os.pwrite(fd, b't' * 5_000_000, 1000)")
        assert (a / "f").read_bytes() == new
        assert (b / "f").read_bytes() == old
        updater.start(commit)
        updater.process.stdout.readline() or updater.process.wait()
        assert (b / "f").read_bytes() == new


def test_file_made_for_update_exists_empty_at_once(dirs):
    a, b = dirs
    with opened(a / "f", os.O_RDWR | os.O_CREAT) as fd:
        os.write(fd, b"later")
        assert (b / "f").read_bytes() == b""
    assert (b / "f").read_bytes() == b"later"


def test_childs_close_commits_only_if_it_wrote(dirs):
    a, b = dirs
    (a / "f").write_bytes(b"old")
    with opened(a / "f", os.O_RDWR) as fd:
        os.write(fd, b"one")
        subprocess.run(["true"], stdout=fd, check=True)
        assert (b / "f").read_bytes() == b"old"
        subprocess.run(["echo", "two"], stdout=fd, check=True)
        assert (b / "f").read_bytes() == b"onetwo\n"


def test_crash_loses_an_update_whole(cluster):
    mount, other = cluster.mount(), cluster.mount()
    (mount.path / "f").write_bytes(b"old")
    with Actor(mount.path) as updater:
        updater.do("fd = os.open('f', os.O_RDWR); os.write(fd, b'one'); os.fsync(fd)")
        updater.do("os.pwrite(fd, b'2' * 20_000_000, 1)")
        mount.kill()
    assert (other.path / "f").read_bytes() == b"one"


def test_shared_mapping_commits_at_msync(dirs):
    a, b = dirs
    (a / "f").write_bytes(b"." * 10000)
    with opened(a / "f", os.O_RDWR) as fd, mmap.mmap(fd, 0) as memory:
        memory[9000:9003] = b"map"
        os.pwrite(fd, b"write", 0)
        assert memory[:5] == b"write"
        assert (a / "f").read_bytes()[9000:9003] == b"map"
        memory.flush()
        assert (b / "f").read_bytes() == memory[:]


def test_synchronous_write_commits(dirs):
    a, b = dirs
    for flags in os.O_RDWR | os.O_CREAT | os.O_SYNC, APPEND | os.O_DSYNC:
        with opened(a / str(flags), flags) as fd:
            os.write(fd, b"now")
            assert (b / str(flags)).read_bytes() == b"now"


def test_append_commits_by_itself_and_reaches_an_open_reader(dirs):
    a, b = dirs
    with opened(a / "log", APPEND) as fd, open(b / "log", "rb", buffering=0) as reader:
        for line in b"one\n", b"two\n":
            os.write(fd, line)
            assert wait_for(reader.read, "the append to arrive") == line


def test_appends_from_two_mounts_stay_whole_and_in_order(dirs):
    def lines(tag):
        return [b"%d %d %s\n" % (tag, i, b"x" * (i * 37 % 5000)) for i in range(300)]

    actors = [Actor(directory) for directory in dirs * 2]
    with actors[0], actors[1], actors[2], actors[3]:
        for tag, actor in enumerate(actors):
            actor.start(f"fd = os.open('log', {APPEND})\n"
                        f"for i, line in enumerate({lines(tag)}):\n"
                        "    os.write(fd, line); i % 7 or os.close(os.dup(fd))\n"
                        "os.close(fd)")
        for actor in actors:
            actor.finish()
    for directory in dirs:
        got = (directory / "log").read_bytes().splitlines(keepends=True)
        assert sorted(got, key=lambda line: line[:1]) == sum(map(lines, range(4)), [])


def test_cached_pages_follow_an_update_that_keeps_size_and_mtime(dirs):
    a, b = dirs
    (a / "f").write_bytes(b"0" * 8192)
    os.utime(a / "f", (5, 5))
    with opened(b / "f", os.O_RDONLY) as reader:
        for value in range(20):
            with opened(a / "f", os.O_RDWR) as fd:
                os.write(fd, bytes([value]) * 8192)
                os.utime(fd, (5, 5))
            if value % 2:
                assert (b / "f").read_bytes() == bytes([value]) * 8192
            assert os.pread(reader, 9000, 0) == bytes([value]) * 8192
            assert os.fstat(reader).st_mtime == 5


def test_open_reader_sees_each_change_of_size_at_once(dirs):
    a, b = dirs
    rng = random.Random(1)
    with opened(a / "f", os.O_RDWR | os.O_CREAT) as fd, opened(b / "f", os.O_RDONLY) as reader:
        for step in range(100):
            content = bytes([step + 1]) * rng.randrange(1, 20000)
            os.pwrite(fd, content, 0)
            os.ftruncate(fd, len(content))
            os.close(os.dup(fd))
            for _ in range(step % 3 + 1):
                assert os.pread(reader, 30000, 0) == content


def test_updates_of_different_ranges_from_two_mounts_both_count(dirs):
    a, b = dirs
    (a / "f").write_bytes(b"." * 8)
    with opened(a / "f", os.O_RDWR) as x, opened(b / "f", os.O_RDWR) as y:
        os.pwrite(x, b"xx", 1)
        os.pwrite(y, b"yyyy", 6)
    assert (a / "f").read_bytes() == (b / "f").read_bytes() == b".xx...yyyy"


def test_random_updates_match_a_local_file(dirs, tmp_path):
    a, b = dirs
    rng = random.Random(1)
    flags = os.O_RDWR | os.O_CREAT
    with opened(a / "f", flags) as real, opened(tmp_path / "f", flags) as model:
        for step in range(300):
            at, length = rng.randrange(3 << 20), rng.choice([1, 100, 5000, 70_000, 600_000])
            data, truncates = rng.randbytes(length), rng.random() < 0.1
            for fd in real, model:
                os.ftruncate(fd, at) if truncates else os.pwrite(fd, data, at)
            at = rng.randrange(3 << 20)
            assert os.pread(real, 200_000, at) == os.pread(model, 200_000, at)
            if step % 25 == 0:
                os.fsync(real)
                assert (b / "f").read_bytes() == (tmp_path / "f").read_bytes()


def test_sparse_file_takes_no_room(dirs):
    a, b = dirs
    with opened(a / "f", os.O_WRONLY | os.O_CREAT) as fd:
        os.pwrite(fd, b"x" * 512, 1 << 39)
        os.ftruncate(fd, 1 << 40)
    assert ((b / "f").stat().st_size, (b / "f").stat().st_blocks) == (1 << 40, 1)
    with opened(b / "f", os.O_RDONLY) as fd:
        assert os.pread(fd, 514, (1 << 39) - 1) == b"\0" + b"x" * 512 + b"\0"
    os.truncate(a / "f", 10)
    assert ((b / "f").read_bytes(), (b / "f").stat().st_blocks) == (bytes(10), 0)


def test_unlinked_file_stays_usable_on_both_mounts(dirs):
    a, b = dirs
    (a / "f").write_bytes(b"x" * 5_000_000)
    with opened(a / "f", os.O_RDWR) as here, opened(b / "f", os.O_RDONLY) as there:
        (b / "f").unlink()
        (b / "f").write_bytes(b"successor")
        os.pwrite(here, b"yz", 4_999_999)
        os.fsync(here)
        assert os.pread(there, 9, 4_999_998) == b"xyz"
        assert os.fstat(here).st_nlink == os.fstat(there).st_nlink == 0
    assert (a / "f").read_bytes() == b"successor"


@pytest.mark.parametrize("lock", ["fcntl.flock", "fcntl.lockf"])
def test_lock_excludes_waits_and_outlives_a_replacement(dirs, lock):
    a, b = dirs
    (a / "f").touch()
    with Actor(a) as holder, Actor(a) as waiter:
        holder.do(f"fd = os.open('f', os.O_RDWR); {lock}(fd, fcntl.LOCK_EX)")
        (b / "f").write_text("another generation")
        with pytest.raises(BlockingIOError):
            waiter.do(f"fd = os.open('f', os.O_RDWR); {lock}(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)")

        waiter.do("def give_up(*_): raise InterruptedError(4, '')")
        waiter.do("signal.signal(signal.SIGUSR1, give_up)")
        waiter.start(f"{lock}(fd, fcntl.LOCK_EX)")
        wait_for(waiter.is_waiting_for_mount, "the lock request")
        waiter.process.send_signal(signal.SIGUSR1)
        with pytest.raises(InterruptedError):
            waiter.finish()

        waiter.start(f"{lock}(fd, fcntl.LOCK_EX)")
        wait_for(waiter.is_waiting_for_mount, "the lock request")
        holder.kill()
        waiter.finish()


def test_record_locks_split_and_detect_deadlock(dirs):
    with Actor(dirs[0]) as other, opened(dirs[0] / "f", os.O_RDWR | os.O_CREAT) as fd:
        fcntl.lockf(fd, fcntl.LOCK_EX, 30, 0)
        fcntl.lockf(fd, fcntl.LOCK_UN, 10, 10)
        other.do("fd = os.open('f', os.O_RDWR); fcntl.lockf(fd, fcntl.LOCK_EX, 10, 10)")
        for byte in 9, 20:
            with pytest.raises(BlockingIOError):
                other.do(f"fcntl.lockf(fd, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, {byte})")

        other.start("fcntl.lockf(fd, fcntl.LOCK_EX, 1, 0)")
        wait_for(other.is_waiting_for_mount, "the lock request")
        with pytest.raises(OSError) as failure:
            fcntl.lockf(fd, fcntl.LOCK_EX, 1, 15)
        assert failure.value.errno == errno.EDEADLK
        os.close(os.open(dirs[0] / "f", os.O_RDONLY))
        other.finish()


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite_from_two_processes(dirs, journal):
    a, b = dirs
    database = sqlite3.connect(a / "db", isolation_level=None, timeout=60)
    database.executescript(f"pragma journal_mode = {journal}; create table t(n)")
    with Actor(a) as other:
        other.start("import sqlite3; d = sqlite3.connect('db', isolation_level=None, timeout=60)\n"
                    "for n in range(20): d.execute('insert into t values (1)')\nd.close()")
        for _ in range(20):
            database.execute("insert into t values (100)")
        other.finish()
    database.close()
    database = sqlite3.connect(b / "db")
    assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
    assert database.execute("select sum(n) from t").fetchall() == [(2020,)]
    database.close()


def test_program_runs_from_the_mount_while_others_write_beside_it(dirs):
    a, b = dirs
    with meanwhile(lambda: (a / "noise").write_text("x")):
        shell(f"cp /bin/echo program; {b}/program ok > out", a)
    assert (b / "out").read_text() == "ok\n"
