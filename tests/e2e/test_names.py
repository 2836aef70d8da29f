"""Names and attributes: each call is atomic, and every mount sees it once it has returned."""

import errno
import os
import random
import signal
import stat

import pytest

from actors import (NOBODY, RENAME_EXCHANGE, RENAME_NOREPLACE, Actor, meanwhile, on_two_shards,
                    rename2, shard_of, shell)
from checks import describe_tree
from harness import run, wait_for


def error_of(function, *arguments):
    with pytest.raises(OSError) as failure:
        function(*arguments)
    return errno.errorcode[failure.value.errno]


def test_every_kind_of_inode_and_attribute(dirs):
    a, b = dirs
    odd = os.fsdecode(b"\xff\n" + b"n" * 253)
    (a / odd).write_text("x")
    (a / "hard").hardlink_to(a / odd)
    (a / "soft").symlink_to("t" * 4095)
    os.mkfifo(a / "fifo")
    os.mknod(a / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.chown(a / "hard", 12, 34)
    os.chmod(a / "hard", 0o4751)
    os.utime(a / "hard", ns=(-1_500_000_001, 4_000_000_000_123_456_789))

    status = (b / odd).stat()
    assert (status.st_mode, status.st_nlink, status.st_uid, status.st_gid) == (0o104751, 2, 12, 34)
    assert (status.st_atime_ns, status.st_mtime_ns) == (-1_500_000_001, 4_000_000_000_123_456_789)
    assert os.readlink(b / "soft") == "t" * 4095
    assert (b / "fifo").is_fifo() and (b / "device").stat().st_rdev == os.makedev(1, 3)
    assert {e.name: e.inode() for e in os.scandir(b)} == {
        name: os.lstat(a / name).st_ino for name in (odd, "hard", "soft", "fifo", "device")}
    assert error_of(os.mkdir, a / (odd + "n")) == "ENAMETOOLONG"


def test_refusals(dirs):
    a, b = dirs
    shell("mkdir -p d/sub empty; touch f g", a)
    assert error_of(os.rmdir, b / "d") == "ENOTEMPTY"
    assert error_of(os.rename, b / "empty", b / "d") == "ENOTEMPTY"
    assert error_of(os.rename, b / "d", b / "d/sub/x") == "EINVAL"
    assert error_of(os.rename, b / "f", b / "empty") == "EISDIR"
    assert error_of(os.rename, b / "empty", b / "f") == "ENOTDIR"
    assert error_of(rename2, b / "f", b / "g", RENAME_NOREPLACE) == "EEXIST"
    assert error_of(rename2, b / "f", b / "none", RENAME_EXCHANGE) == "ENOENT"
    assert error_of(os.setxattr, b / "f", "user.x", b"") == "ENOTSUP"


def test_directory_links_and_times(dirs):
    a, b = dirs
    (x, y), _ = on_two_shards(a, b)
    shell("mkdir x/1 x/2 y/3; touch y/f; mv x/1 y; rmdir y/3", a)
    rename2(x / "2", y / "f", RENAME_EXCHANGE)
    assert [(b / name).stat().st_nlink for name in (".", "x", "y")] == [4, 2, 4]
    assert (b / "y/f/..").stat().st_ino == y.stat().st_ino and (b / "x/2").is_file()

    for when in 5, 4_000_000_000:
        os.utime(a, (when, when))
        before = b.stat()
        assert before.st_mtime == when
        (a / str(when)).touch()
        for after in a.stat(), b.stat():
            assert before.st_ctime_ns < after.st_ctime_ns == after.st_mtime_ns


def test_ctime_follows_links_and_renames(dirs):
    a, b = dirs
    (a / "f").touch()
    times = [(b / "f").stat()]
    for command in "ln f g", "mv g h", "chmod 600 h", "rm h":
        shell(command, a)
        times.append((b / "f").stat())
    assert [t.st_ctime_ns for t in times] == sorted({t.st_ctime_ns for t in times})
    assert len({t.st_mtime_ns for t in times}) == 1


def test_permissions_and_inherited_groups(dirs):
    a, b = dirs
    shell("mkdir -m 2777 shared; chgrp 77 shared; echo secret > private; chmod 600 private;"
          "echo > shared/setuid; chmod 6777 shared/setuid; cp -p shared/setuid shared/too", a)
    with Actor(b, NOBODY) as user:
        for denied in "open('private')", "open('private', 'w')", "open('new', 'w')":
            with pytest.raises(PermissionError):
                user.do(denied)
        user.do("os.mkdir('shared/d'); open('shared/f', 'w').close()")
        user.do("for f, m in ('setuid', 'w'), ('too', 'a'): print(file=open('shared/' + f, m))")
    assert shell("cd shared; stat -c '%u %g %a' d f setuid too", a).splitlines() == [
        f"{NOBODY} 77 2755", f"{NOBODY} 77 644", "0 77 777", "0 77 777"]


def test_cp_a_is_silent_and_exact(dirs):
    a, b = dirs
    source = "/usr/include/linux/netfilter"
    assert run("cp", "-a", source, a / "copy").stderr == ""
    listing = "find . -printf '%p %y %m %U %T@\\n' | sort"
    assert shell(listing, b / "copy") == shell(listing, source)
    assert describe_tree(b / "copy") == describe_tree(type(a)(source))


def test_statfs_gives_the_room_after_replication(dirs, scratch):
    volume, disk = os.statvfs(dirs[0]), os.statvfs(scratch)
    total = volume.f_blocks * volume.f_frsize
    assert total == pytest.approx(disk.f_blocks * disk.f_frsize, rel=0.1)
    assert 0 < volume.f_bavail < volume.f_blocks and volume.f_namemax == 255


def test_no_change_is_ever_stale_on_the_other_mount(dirs):
    a, b = dirs
    (a / "d0").mkdir()
    (a / "d0/f").touch()

    def keep_warm():
        for name in os.listdir(b):
            os.path.exists(b / name / "f")

    with meanwhile(keep_warm):
        for i in range(100):
            mode = 0o700 | i % 64
            (a / f"d{i}").rename(a / f"d{i + 1}")
            assert not (b / f"d{i}").exists() and os.listdir(b) == [f"d{i + 1}"]
            for name in f"d{i + 1}", f"d{i + 1}/f":
                (b / name).stat()
                (a / name).chmod(mode)
                assert stat.S_IMODE((b / name).stat().st_mode) == mode


def test_working_directory_survives_its_removal_elsewhere(dirs):
    a, b = dirs
    (a / "d").mkdir()
    with Actor(a / "d") as actor:
        actor.do("os.stat('.')")
        (b / "d").rmdir()
        assert actor.get("os.stat('.').st_nlink, os.listdir()") == (0, [])
        with pytest.raises(FileNotFoundError):
            actor.do("open('f', 'w')")


def test_directory_moved_elsewhere_can_be_moved_on_from_here(dirs):
    a, b = dirs
    shell("mkdir -p x/d/sub y z", a)
    with Actor(a / "x/d") as inside:
        inside.do("os.stat('sub')")
        for _ in range(3):
            (b / "x/d").rename(b / "y/d")
            (a / "y/d").rename(a / "z/d")
            (b / "z/d/sub").rename(b / "z/sub")
            (a / "z/sub").rename(a / "z/d/sub")
            (a / "z/d").rename(a / "x/d")
        inside.do("open('sub/f', 'w').close()")
    assert os.listdir(b / "x/d/sub") == ["f"]


def test_working_directory_follows_a_move_here(dirs):
    a, _ = dirs
    shell("mkdir -p x/d y", a)
    with Actor(a / "x/d") as inside:
        inside.do("pass")
        (a / "x/d").rename(a / "y/d")
        for _ in range(3):
            assert error_of(os.mkdir, a / "y/d") == "EEXIST"
        assert inside.get("os.getcwd()") == str(a / "y/d")


def test_file_moving_across_shards_is_always_under_one_name(dirs):
    """It moves only forwards, so a look that goes backwards can find it at most once, and a look
    that goes forwards must find it."""
    here, there = on_two_shards(*dirs)
    last = 200
    (here[0] / "0").touch()

    def observer(sides):
        at = 0

        def exists(step):
            return (sides[step % 2] / str(step)).exists()

        def look():
            nonlocal at
            while not exists(at):
                at += 1
                assert at <= last, "under neither name"
            assert not (exists(at + 1) and exists(at)), "under both names"
        return look

    with meanwhile(observer(here), observer(there)):
        for step in range(last):
            (here[step % 2] / str(step)).rename(here[1 - step % 2] / str(step + 1))


def test_directories_moved_into_each_other_make_no_cycle(dirs):
    on_two_shards(*dirs)
    with Actor(dirs[0]) as a, Actor(dirs[1]) as b:
        for _ in range(40):
            a.start("os.rename('x', 'y/x')")
            b.start("os.rename('y', 'x/y')")
            failed = 0
            for actor in a, b:
                try:
                    actor.finish()
                except OSError as error:
                    assert error.errno in (errno.ENOENT, errno.EINVAL)
                    failed += 1
            assert failed == 1
            assert [len(list(os.walk(directory))) for directory in dirs] == [3, 3]
            [outer] = dirs[0].iterdir()
            [inner] = outer.iterdir()
            inner.rename(dirs[0] / inner.name)


def test_two_mounts_make_and_remove_in_one_directory(dirs):
    churn = ("for i in range(60):\n"
             "    os.makedirs(f'{tag}{i}/sub'); os.rename(f'{tag}{i}', f'{tag}-{i}')\n"
             "    [os.path.isdir(name) for name in os.listdir()[:5]]\n"
             "    i % 2 or os.removedirs(f'{tag}-{i}/sub')")
    with Actor(dirs[0]) as a, Actor(dirs[1]) as b:
        a.start("tag = 'a'\n" + churn)
        b.start("tag = 'b'\n" + churn)
        a.finish()
        b.finish()
    for directory in dirs:
        assert set(os.listdir(directory)) == {f"{t}-{i}" for t in "ab" for i in range(1, 60, 2)}
        assert directory.stat().st_nlink == 62


def test_long_listing_has_each_lasting_name_once(dirs):
    a, b = dirs
    (a / "seed").touch()
    lasting = {f"{i:05}" for i in range(4500)}
    for name in lasting:
        os.link(a / "seed", a / name)
    rng = random.Random(1)
    got = []
    for count, entry in enumerate(os.scandir(b)):
        got.append(entry.name)
        if count % 50 == 0:
            (a / f"{rng.randrange(4500):05}+").touch()
            (a / entry.name).unlink()
    assert len(got) == len(set(got)) and lasting <= set(got)


def test_calls_without_a_majority_wait_are_interrupted_fail_and_resume(make_cluster):
    cluster = make_cluster(nodes=2, shards=2, replicas=1)
    patient, hasty = cluster.mount().path, cluster.mount("timeout=2").path
    for name in "xy":
        (patient / name).mkdir()
    served, lost = sorted("xy", key=lambda name: shard_of(patient / name))
    (patient / lost / "f").touch()

    with Actor(patient / lost) as waiter, Actor(patient / lost) as killed, \
            Actor(hasty / lost) as failing:
        failing.do("fd = os.open('f', os.O_RDWR); os.write(fd, b'lost')")
        waiter.do("def give_up(*_): raise InterruptedError(4, '')")
        waiter.do("signal.signal(signal.SIGUSR1, give_up)")
        killed.do("pass")
        cluster.node(2).kill()

        waiter.start("os.chmod('f', 0o600)")
        killed.start("os.mkdir('never')")
        failing.start("os.close(fd)")
        for actor in waiter, killed:
            wait_for(actor.is_waiting_for_mount, "the call to wait")
        (patient / served / "f").write_text("other shards work")
        waiter.process.send_signal(signal.SIGUSR1)
        killed.kill()
        assert error_of(waiter.finish) == "EINTR"
        assert error_of(failing.finish) == "EIO"

        waiter.start("os.mkdir('resumed')")
        cluster.up()
        waiter.finish()
    assert (hasty / lost / "resumed").is_dir()
