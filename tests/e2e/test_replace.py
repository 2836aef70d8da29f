"""A replacement is hidden until it is committed, and is then seen whole."""

import errno
import os
import random
import signal
import stat

import pytest

from actors import (NOBODY, REPLACE, Actor, aborted, meanwhile, mount_root, mounted_through, opened,
                    shell)
from harness import run, wait_for


def seen(dirs, name):
    """What a stranger reads under that name, which both mounts must agree on."""
    found = []
    for directory in dirs:
        exists = (directory / name).exists()
        assert (name in os.listdir(directory)) == exists
        found.append((directory / name).read_bytes() if exists else None)
        assert not exists or (directory / name).stat().st_size == len(found[-1])
    assert found[0] == found[1]
    return found[0]


@pytest.fixture(params=[None, b"old"], ids=["new name", "old name"])
def old(request, dirs):
    if request.param:
        (dirs[0] / "f").write_bytes(request.param)
    return request.param


@pytest.fixture
def writer(dirs):
    with Actor(dirs[0]) as actor:
        yield actor


def test_readers_get_whole_files_while_cp_overwrites(dirs, tmp_path):
    versions = [random.Random(i).randbytes(9_000_000 + i) for i in range(2)]
    for i, version in enumerate(versions):
        (tmp_path / str(i)).write_bytes(version)
    run("cp", tmp_path / "0", dirs[0] / "f")
    got = set()

    def reader(directory):
        return lambda: got.add((directory, versions.index((directory / "f").read_bytes())))

    def overwrite():
        shell(f"for i in 1 0 1 0 1 0; do cp {tmp_path}/$i f; done", dirs[0])
        return len(got) == 4

    with meanwhile(*map(reader, dirs)):
        wait_for(overwrite, "each reader to see each version")


def test_small_replacements_from_both_mounts_never_fail_a_reader(dirs):
    (dirs[0] / "f").write_text("a\n")

    def reader(directory):
        def read():
            assert (directory / "f").read_text() in ("a\n", "bbbb\n")
        return read

    def other_writer(directory):
        return lambda: shell("for i in {1..30}; do echo bbbb > f; done", directory)

    with meanwhile(*map(other_writer, dirs), *map(reader, dirs)):
        shell("for i in {1..80}; do echo a > f; echo bbbb > t; mv t f; done", dirs[0])


@pytest.mark.parametrize("size", [5, 9 << 20])
def test_draft_is_hidden_until_closed(dirs, old, writer, size):
    writer.do(f"fd = os.open('f', REPLACE); os.write(fd, b'n' * {size})")
    writer.do("os.fchmod(fd, 0o604); os.utime(fd, ns=(1, 2))")
    assert seen(dirs, "f") == old
    assert not old or all(stat.S_IMODE((d / "f").stat().st_mode) == 0o644 for d in dirs)

    writer.do("os.close(fd)")
    assert seen(dirs, "f") == b"n" * size
    for status in (os.stat(d / "f") for d in dirs):
        assert (stat.S_IMODE(status.st_mode), status.st_mtime_ns) == (0o604, 2)


@pytest.mark.parametrize("commit", [
    "os.fsync(fd)", "fcntl.flock(fd, fcntl.LOCK_EX)", "fcntl.lockf(fd, fcntl.LOCK_EX)",
    "os.link('f', 'g')", "os.rename('f', 'g'); os.rename('g', 'f')"])
def test_other_moments_of_commit(dirs, old, writer, commit):
    writer.do(f"fd = os.open('f', REPLACE); os.write(fd, b'new'); {commit}")
    assert seen(dirs, "f") == b"new"
    writer.do("os.write(fd, b'er'); os.close(fd)")
    assert seen(dirs, "f") == b"newer"


def test_synchronous_write_commits(dirs, writer):
    writer.do("fd = os.open('f', REPLACE | os.O_SYNC); os.write(fd, b'new')")
    assert seen(dirs, "f") == b"new"


def test_opener_and_descendants_see_the_draft(dirs, old, writer):
    writer.do("fd = os.open('f', REPLACE); os.write(fd, b'draft')")
    assert writer.get("os.listdir(), os.stat('f').st_size, open('f').read()") == (["f"], 5, "draft")
    script = "chmod 600 f; printf + >> f; (ls; stat -c %a f; cat f)"
    assert writer.get(f"subprocess.check_output({script!r}, shell=True)") == b"f\n600\ndraft+"
    assert seen(dirs, "f") == old
    writer.do("os.close(fd)")
    assert seen(dirs, "f") == b"draft+"


def test_draft_that_its_opener_unlinks_never_shows(dirs, old, writer):
    writer.do("fd = os.open('f', REPLACE); os.write(fd, b'x'); os.unlink('f')")
    assert writer.get("os.listdir(), os.fstat(fd).st_nlink") == ([], 0)
    writer.do("os.write(fd, b'y'); os.fsync(fd); os.close(fd)")
    assert seen(dirs, "f") is None


def test_rename_onto_own_draft_replaces_it(dirs, writer):
    (dirs[0] / "g").write_bytes(b"moved")
    writer.do("fd = os.open('f', REPLACE); os.write(fd, b'x'); os.rename('g', 'f'); os.close(fd)")
    assert seen(dirs, "f") == b"moved"


def test_idle_draft_yields_to_what_a_child_puts_there(dirs, old, writer):
    writer.do("fd = os.open('f', REPLACE); os.system('echo child > f')")
    assert writer.get("open('f').read()") == "child\n"
    writer.do("os.close(fd)")
    assert seen(dirs, "f") == b"child\n"


@pytest.mark.parametrize("size", [100, 5 << 20])
def test_open_reader_keeps_the_old_content(dirs, size):
    a, b = dirs
    (a / "f").write_bytes(b"o" * size)
    (a / "link").hardlink_to(a / "f")
    ino = (a / "f").stat().st_ino
    with open(a / "f", "rb") as here, open(b / "f", "rb") as there:
        (a / "f").write_bytes(b"new")
        assert seen(dirs, "f") == seen(dirs, "link") == b"new"
        assert here.read() == there.read() == b"o" * size
        assert os.fstat(there.fileno()).st_size == size
    assert {(d / name).stat().st_ino for d in dirs for name in ("f", "link")} == {ino}


@pytest.mark.parametrize("second_mount", [0, 1])
def test_later_commit_wins_whole(dirs, old, writer, second_mount):
    with Actor(dirs[second_mount]) as other:
        writer.do("fd = os.open('f', REPLACE); os.write(fd, b'a' * 5000000)")
        other.do("fd = os.open('f', REPLACE); os.write(fd, b'b' * 6000000); os.close(fd)")
    assert seen(dirs, "f") == b"b" * 6000000
    ino = (dirs[0] / "f").stat().st_ino
    writer.do("os.close(fd)")
    assert seen(dirs, "f") == b"a" * 5000000
    assert {(d / "f").stat().st_ino for d in dirs} == {ino}


@pytest.mark.parametrize("second_mount", [0, 1])
def test_one_process_with_two_drafts_commits_each_at_its_close(dirs, old, writer, second_mount):
    writer.do(f"x = os.open('f', REPLACE); y = os.open('{dirs[second_mount]}/f', REPLACE)")
    writer.do("os.write(x, b'xxxx'); os.write(y, b'yy')")
    assert writer.do(f"os.close(y); result = open('{dirs[1]}/f').read()") == "yy"
    writer.do("os.close(x)")
    assert seen(dirs, "f") == b"xxxx"


def test_truncation_acts_in_place_under_an_updater(dirs, writer):
    writer.do("fd = os.open('log', os.O_WRONLY | os.O_CREAT | os.O_APPEND); os.write(fd, b'old')")
    with open(dirs[0] / "log", "rb", buffering=0) as reader:
        shell(": > log", dirs[0])
        assert reader.read() == b""
        writer.do("os.write(fd, b'new'); os.close(fd)")
        assert reader.read() == b"new"
    assert seen(dirs, "log") == b"new"


def test_replacer_that_has_committed_does_not_make_the_next_act_in_place(dirs, writer):
    writer.do("fd = os.open('f', REPLACE); os.write(fd, b'first'); os.fsync(fd)")
    with Actor(dirs[0]) as second:
        second.do("fd = os.open('f', REPLACE); os.write(fd, b'2')")
        assert seen(dirs, "f") == b"first"


def test_appender_carries_on_after_a_replacement_from_elsewhere(dirs, writer):
    writer.do("fd = os.open('log', os.O_WRONLY | os.O_CREAT | os.O_APPEND)")
    writer.do("os.write(fd, b'old'); os.fsync(fd)")
    with open(dirs[0] / "log", "rb") as reader:
        (dirs[1] / "log").write_bytes(b"rotated ")
        writer.do("os.write(fd, b'more'); os.close(fd)")
        assert reader.read() == b"old"
    assert seen(dirs, "log") == b"rotated more"


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.parametrize("size", [7, 9 << 20])
def test_killed_writer_commits_nothing(dirs, old, writer, number, size):
    name = dirs[0].name.replace(".", "-")
    if old:
        (dirs[0] / "f").rename(dirs[0] / name)
    writer.do(f"fd = os.open('{name}', REPLACE); os.write(fd, b'k' * {size})")
    writer.do("threading.Thread(target=time.sleep, args=(99,)).start()")
    writer.process.send_signal(number)
    writer.process.wait()
    assert seen(dirs, name) == old
    assert aborted(dirs[1] / name) == [b"k" * size]


def test_mount_that_may_not_trace_the_writer_still_sees_it_killed(dirs, shared_cluster):
    dirs[0].chmod(0o777)
    with mounted_through(shared_cluster, "setpriv", "--bounding-set=-sys_ptrace") as point:
        with Actor(point / dirs[0].name, NOBODY) as writer:
            writer.do("os.write(os.open('f', REPLACE), b'half'); open('g', 'w').write('whole')")
        assert os.listdir(point / dirs[0].name) == ["g"]


def test_exit_without_close_commits_though_other_threads_run(dirs, writer):
    writer.do("fd = os.open('f', REPLACE); os.write(fd, b'done')")
    writer.do("for _ in range(8): threading.Thread(target=time.sleep, args=(99,)).start()")
    writer.start("os._exit(3)")
    writer.process.wait()
    assert seen(dirs, "f") == b"done"


@pytest.mark.parametrize("program", ["bash", "dash"])
def test_killed_command_under_a_redirection_commits_nothing(dirs, old, program):
    shell("sh -c 'echo half; kill -9 $$' > f || true", dirs[0], program)
    assert seen(dirs, "f") == old


def test_killed_child_that_wrote_nothing_spoils_nothing(dirs):
    shell("{ echo a; sh -c 'kill -9 $$' || true; } > f", dirs[0])
    assert seen(dirs, "f") == b"a\n"


def test_failed_write_commits_nothing(dirs, old, writer):
    writer.do("resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); fd = os.open('f', REPLACE)")
    for step in "while True: os.write(fd, b'x' * 300)", "os.close(fd)":
        with pytest.raises(OSError) as failure:
            writer.do(step)
        assert failure.value.errno == errno.EFBIG
    assert seen(dirs, "f") == old


def test_failed_commit_is_an_error_and_the_draft_is_kept(dirs, writer):
    (dirs[0] / "d").mkdir()
    writer.do("fd = os.open('d/homeless', REPLACE); os.write(fd, b'work')")
    (dirs[1] / "d").rmdir()
    with pytest.raises(FileNotFoundError):
        writer.do("os.close(fd)")
    assert aborted(dirs[1] / "homeless") == [b"work"]


def test_aborted_draft_is_for_its_owner_alone(dirs):
    dirs[0].chmod(0o777)
    with Actor(dirs[0], NOBODY) as victim:
        victim.do("fd = os.open('secret', REPLACE, 0o666); os.write(fd, b'mine')")
    directory = mount_root(dirs[1]) / ".hacfs" / "aborted"
    [kept] = directory.glob("secret.*")

    with Actor(directory, NOBODY - 1) as other:
        assert other.get(f"os.listdir(), os.path.exists('{kept}')") == ([], False)
        with pytest.raises(PermissionError):
            other.do("open('planted', 'w')")
    with Actor(directory, NOBODY) as owner:
        assert kept.name in owner.get("os.listdir()")
        owner.do(f"os.rename('{kept}', '{dirs[1]}/secret')")
    assert seen(dirs, "secret") == b"mine"


def test_control_directory_can_be_entered_but_is_not_listed(dirs):
    root = mount_root(dirs[0])
    assert ".hacfs" not in os.listdir(root)
    assert os.listdir(root / ".hacfs") == ["aborted"]
    for change in (lambda: os.rename(root / ".hacfs", root / "moved"),
                   lambda: os.rmdir(root / ".hacfs/aborted"), lambda: os.mkdir(root / ".hacfs/x")):
        with pytest.raises(PermissionError):
            change()


def test_closing_a_copy_commits_nothing(dirs, old, writer):
    writer.do("fd = os.open('f', REPLACE); os.write(fd, b'a'); os.close(os.dup(fd))")
    writer.do("subprocess.run(['echo', 'b'], stdout=fd); subprocess.run('true', close_fds=False)")
    assert seen(dirs, "f") == old
    writer.do("os.close(fd)")
    assert seen(dirs, "f") == b"ab\n"


def test_copy_that_takes_the_descriptor_of_another_draft_still_holds(dirs, writer):
    writer.do("fds = [os.open(str(i), REPLACE) for i in range(60)]; os.close(fds[0])")
    writer.do("os.dup2(fds[50], fds[51]); os.close(fds[50])")
    assert sorted(os.listdir(dirs[1])) == ["0", "51"]
    writer.do("os.close(fds[51])")
    assert sorted(os.listdir(dirs[1])) == ["0", "50", "51"]


def test_child_that_outlives_the_opener_has_the_last_close(dirs, old, writer):
    writer.do("fd = os.open('f', REPLACE)")
    writer.do("child = subprocess.Popen('cat', stdin=subprocess.PIPE, stdout=fd); os.close(fd)")
    assert seen(dirs, "f") == old
    writer.do("child.communicate(b'late')")
    assert seen(dirs, "f") == b"late"


def test_opener_that_execs_commits(dirs, writer):
    writer.start("os.write(os.open('f', REPLACE), b'last'); os.execv('/bin/true', ['true'])")
    assert writer.process.wait() == 0
    assert seen(dirs, "f") == b"last"


def test_thread_that_opened_may_end_before_the_close(dirs, writer):
    writer.do("def go(): global fd; fd = os.open('f', REPLACE); os.write(fd, b'x')")
    writer.do("thread = threading.Thread(target=go); thread.start(); thread.join()")
    assert writer.get("os.listdir()") == ["f"]
    assert seen(dirs, "f") is None
    writer.do("os.close(fd)")
    assert seen(dirs, "f") == b"x"


@pytest.mark.parametrize("program", ["bash", "dash"])
def test_redirection_never_shows_empty_or_half(dirs, program):
    (dirs[0] / "f").write_text("x\n")

    def read():
        for directory in dirs:
            assert (directory / "f").read_text() in ("x\n", "a\nb\nc\n")

    with meanwhile(read):
        shell("for i in $(seq 40); do echo x > f; { echo a; /bin/echo b; echo c; } > f; done",
              dirs[0], program)


def test_reopening_through_dev_fd_truncates_in_place(dirs):
    shell("{ echo first; echo second > /dev/stdout; } > f", dirs[0])
    assert seen(dirs, "f") == b"second\n"
    shell("exec 3< f; echo third > /dev/fd/3", dirs[0])
    assert seen(dirs, "f") == b"third\n"


def test_exclusive_draft_keeps_its_name_from_others(dirs, writer):
    writer.do("fd = os.open('f', REPLACE | os.O_EXCL)")
    assert seen(dirs, "f") is None
    for directory in dirs:
        for take in (lambda path: os.open(path, REPLACE | os.O_EXCL), os.mkdir,
                     lambda path: os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL),
                     lambda path: os.symlink("x", path)):
            with pytest.raises(FileExistsError):
                take(directory / "f")
    writer.kill()
    with opened(dirs[1] / "f", REPLACE | os.O_EXCL):
        pass


def test_exclusive_creation_has_one_winner(dirs):
    race = """
result = []
for name in range(150):
    try:
        fd = os.open(str(name), REPLACE | os.O_EXCL)
    except FileExistsError:
        continue
    result.append(name)
    os.close(fd)
"""
    with Actor(dirs[0]) as a, Actor(dirs[0]) as b, Actor(dirs[1]) as c, Actor(dirs[1]) as d:
        for actor in a, b, c, d:
            actor.start(race)
        assert sorted(a.finish() + b.finish() + c.finish() + d.finish()) == list(range(150))


def test_caller_outside_the_pid_namespace_updates(dirs, shared_cluster):
    with mounted_through(shared_cluster, "unshare", "--pid", "--fork") as point:
        directory = point / dirs[0].name
        for text in b"new", b"again":
            with open(directory / "f", "wb", buffering=0) as file:
                file.write(text)
                assert (directory / "f").read_bytes() == text
            assert seen(dirs, "f") == text


def test_atomic_off_makes_every_open_an_update(dirs, shared_cluster):
    mount = shared_cluster.mount("atomic=off")
    directory = mount.path / dirs[0].name
    with Actor(directory) as writer:
        writer.do("fd = os.open('log', REPLACE); os.write(fd, b'live')")
        assert (directory / "log").read_bytes() == b"live"
    assert seen(dirs, "log") == b"live"
    mount.unmount()
