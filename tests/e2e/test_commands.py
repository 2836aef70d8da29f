"""hacfsctl, hacfs and hacfsd when they are used rightly, and their installation."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from checks import assert_refused, nothing_changes, quote, run_isolated
from harness import (BUILD, PROGRAMS, SOURCE, end_process, mounts_under, processes_under, run,
                     wait_for)


@pytest.mark.parametrize("words", [
    "hacfs", "mount.hacfs", "hacfsd", "hacfsctl", "hacfsctl status", "hacfsctl local up",
    "hacfsctl local down",
])
def test_help_and_version(words):
    program, *command = words.split()
    result = run(PROGRAMS / program, *command, "--help")
    assert result.stdout.startswith(f"Usage: {words} ") and not result.stderr
    result = run(PROGRAMS / program, *command, "--version")
    assert re.fullmatch(rf"{program} \d+\.\d+\.\d+\n", result.stdout)


def test_status_of_a_healthy_cluster(cluster):
    status = cluster.status()
    assert status["healthy"] is True and status["in_doubt"] == 0
    assert [(node["id"], node["address"], node["up"]) for node in status["nodes"]] == [
        (node.number, "%s:%d" % node.address, True) for node in cluster.nodes]
    assert [shard["id"] for shard in status["shards"]] == [0, 1, 2, 3]
    for shard in status["shards"]:
        assert sorted(shard["replicas"]) == [1, 2, 3] and shard["leader"] in shard["replicas"]
    assert cluster.ctl("status", "-c", cluster.conf).stdout.startswith("Healthy")


def test_status_says_what_is_wrong_and_what_to_do(cluster):
    def table():
        result = cluster.ctl("-c", cluster.conf, "status", check=False)
        assert result.returncode == 1
        return result.stdout

    cluster.node(2).freeze()
    assert [node["up"] for node in cluster.status()["nodes"]] == [True, False, True]
    cluster.node(2).kill()
    wait_for(lambda: table().startswith("DEGRADED: 1 of 3 nodes down"), "new leaders")
    assert re.search(r"^2 .*DOWN: .*refused", table(), re.MULTILINE)
    assert f"hacfsctl local up '{cluster.directory}'" in table()

    cluster.node(3).kill()
    assert table().startswith("UNAVAILABLE")
    assert [shard["leader"] for shard in cluster.status()["shards"]] == [None] * 4


def test_status_finds_its_cluster(cluster, shared_cluster):
    def found(*arguments, **options):
        return json.loads(cluster.ctl(*arguments, "status", "--json", **options).stdout)["cluster"]

    ours, other = cluster.status()["cluster"], shared_cluster.status()["cluster"]
    inside = cluster.mount().path / "directory"
    inside.mkdir()
    environment = dict(os.environ, HACFS_CLUSTER=str(shared_cluster.conf))
    assert found(cwd=inside) == ours != other
    assert found(cwd=inside, env=environment) == other
    assert found("-c", cluster.conf, env=environment) == ours


def test_paths_are_bytes(new_cluster):
    cluster = new_cluster()
    odd = os.fsdecode(b"a b,c\nd\\040\xff")
    cluster.directory = cluster.home / odd
    cluster.conf = cluster.directory / "cluster.conf"
    point = cluster.home / f"mnt {odd}"
    cluster.ctl("local", "up", odd, "--mount", point.name, cwd=cluster.home)

    [mount] = mounts_under(cluster.home)
    assert (mount.point, mount.type, mount.source) == (point, "fuse.hacfs", str(cluster.conf))
    cluster.ctl("status", cwd=point)
    cluster.down()
    assert not mounts_under(cluster.home) and not processes_under(cluster.home)


def test_local_up_makes_private_keys_and_lasting_ports(cluster):
    assert (cluster.directory / "cluster.key").stat().st_mode & 0o777 == 0o600
    low, high = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
    for node in cluster.nodes:
        assert node.address[0] == "127.0.0.1" and not low <= node.address[1] <= high
        assert processes_under(node.directory) == [node.pid]
        assert re.match(r"\d{4}-\d\d-\d\dT[\d:.]+Z info: ", node.log())


def test_local_up_starts_only_the_nodes_that_are_down(cluster):
    pids = [node.pid for node in cluster.nodes]
    with nothing_changes(cluster):
        cluster.up(nodes=3, durability="safe")

    cluster.node(2).kill()
    (cluster.node(2).directory / "hacfsd.pid").write_text(f"{os.getpid()}\n")  # As if reused.
    cluster.up()
    assert [node.pid in pids for node in cluster.nodes] == [True, False, True]
    assert processes_under(cluster.node(2).directory) == [cluster.node(2).pid]


def test_local_up_twice_at_once_makes_one_cluster(new_cluster):
    cluster = new_cluster()
    command = [PROGRAMS / "hacfsctl", "local", "up", cluster.directory]
    both = [subprocess.Popen(command) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    assert len(processes_under(cluster.home)) == 3 and cluster.status()["healthy"]


def test_local_up_keeps_a_live_mount_and_replaces_a_dead_one(new_cluster):
    cluster = new_cluster()
    point = cluster.home / "new" / "point"
    cluster.up(mount=point)
    (point / "file").write_text("kept")
    with nothing_changes(cluster):
        cluster.up(mount=point)

    [daemon] = processes_under(point)
    end_process(daemon)
    cluster.up(mount=point)
    assert len(mounts_under(point)) == 1 and (point / "file").read_text() == "kept"


def test_daemons_keep_nothing_of_their_caller(new_cluster):
    cluster = new_cluster()
    with open(cluster.home / "inherited", "w") as file:
        cluster.ctl("local", "up", cluster.directory, pass_fds=[file.fileno()], cwd=cluster.home)
        (cluster.home / "point").mkdir()
        run(PROGRAMS / "hacfs", cluster.conf, "point", pass_fds=[file.fileno()], cwd=cluster.home)

    daemons = processes_under(cluster.home)
    assert len(daemons) == 4
    for pid in daemons:
        assert os.getsid(pid) == pid and os.readlink(f"/proc/{pid}/cwd") == "/"
        assert file.name not in [os.path.realpath(fd) for fd in Path(f"/proc/{pid}/fd").iterdir()]


def test_local_down_ends_everything_and_can_be_repeated(cluster):
    live, frozen, dead = cluster.mount(), cluster.mount(), cluster.mount()
    frozen.freeze()
    dead.kill()
    cluster.node(1).freeze()
    (cluster.node(2).directory / "hacfsd.pid").unlink()

    cluster.down()
    assert not mounts_under(cluster.home) and not processes_under(cluster.home)
    assert live.process.poll() == 0 and frozen.process.poll() == 0
    assert all(node.log().endswith("info: stopped\n") for node in cluster.nodes)
    with nothing_changes(cluster):
        cluster.down()


def test_local_down_with_a_busy_mount_changes_nothing(cluster):
    _, busy, _ = cluster.mount(), cluster.mount(), cluster.mount()
    with open(busy.path / "file", "w"), nothing_changes(cluster):
        result = cluster.ctl("local", "down", cluster.directory, check=False)
    assert_refused(result, busy.path, "busy", f"pid {os.getpid()}")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signals_stop_mounts_and_nodes_cleanly(make_cluster, number):
    cluster = make_cluster(nodes=1)
    mount, node = cluster.mount(), cluster.node(1)
    (mount.path / "file").write_text("kept")
    end_process(mount.pid, number)
    assert mount.process.wait() == 0 and not mounts_under(cluster.home)

    end_process(node.pid, number)
    assert node.log().endswith("info: stopped\n") and not (node.directory / "hacfsd.pid").exists()
    node.start()
    assert (cluster.mount().path / "file").read_text() == "kept"


def test_mount_helper_takes_what_mount_and_fstab_give(cluster):
    point, helpers, fstab = (cluster.home / name for name in ("point", "helpers", "fstab"))
    point.mkdir()
    helpers.mkdir()
    shutil.copy(PROGRAMS / "mount.hacfs", helpers)
    (cluster.mount().path / "file").write_text("seen\n")
    fstab.write_text(f"{cluster.conf} {point} hacfs "
                     "ro,noexec,relatime,_netdev,nofail,x-systemd.automount,timeout=5 0 0\n")

    result = run_isolated(f"""
        mount --bind {helpers} /sbin
        mount -f -t hacfs {cluster.conf} {point}
        test ! -e {point}/file
        mount -nsv -t hacfs -o unheard-of {cluster.conf} {point} >/dev/null
        umount {point}
        mount --fstab {fstab} {point}
        cat {point}/file
        findmnt --noheadings --output VFS-OPTIONS {point}
        umount {point}
    """)
    content, options = result.stdout.split()
    assert content == "seen" and {"ro", "noexec"} <= set(options.split(","))


def test_read_only_mount(shared_cluster):
    mount = shared_cluster.mount("ro")
    with pytest.raises(OSError) as failure:
        (mount.path / "directory").mkdir()
    assert failure.value.errno == errno.EROFS
    mount.unmount()


def test_install_stays_in_the_prefix(new_cluster):
    home = new_cluster().home
    run("meson", "setup", home / "build", SOURCE, f"--prefix={home}/prefix")
    targets = json.loads(run("meson", "introspect", "--installed", home / "build").stdout).values()
    assert {os.path.relpath(target, home / "prefix") for target in targets} == {
        "bin/hacfs", "bin/hacfsd", "bin/hacfsctl", "sbin/mount.hacfs",
        "share/man/man1/hacfs.1", "share/man/man1/hacfsd.1", "share/man/man1/hacfsctl.1",
        "share/man/man5/cluster.conf.5", "share/man/man8/mount.hacfs.8"}


def test_installed_programs_run_a_cluster(new_cluster):
    cluster = new_cluster()
    run("meson", "install", "--no-rebuild", "-C", BUILD, "--destdir", cluster.home / "root")
    [hacfsctl] = (cluster.home / "root").rglob("bin/hacfsctl")
    point = cluster.home / "point"
    run(hacfsctl, "local", "up", cluster.directory, "--mount", point)

    (point / "file").write_text("installed")
    assert (cluster.mount().path / "file").read_text() == "installed"
    for pid in [cluster.node(1).pid, *processes_under(point)]:
        assert Path(os.readlink(f"/proc/{pid}/exe")).parent == hacfsctl.parent


def test_ordinary_user_runs_a_cluster_and_mounts(new_cluster):
    cluster = new_cluster()
    home = cluster.home
    for name in ("hacfs", "hacfsd", "hacfsctl"):
        shutil.copy(PROGRAMS / name, home)
    (home / "devices").mkdir()
    shutil.chown(home, "nobody", "nogroup")

    def as_nobody(device_mode, script):
        return run_isolated(f"""
            mount -t tmpfs none {home}/devices
            mknod -m {device_mode} {home}/devices/fuse c 10 229
            mount --bind {home}/devices/fuse /dev/fuse
            cd {home}
            setpriv --reuid nobody --regid nogroup --clear-groups sh -ec {quote(script)}
        """, check=False)

    assert_refused(as_nobody(600, "./hacfsctl local up cluster --mount a"),
                   "/dev/fuse", "Permission denied", hint="chmod 666")
    result = as_nobody(666, """
        ./hacfsctl local up cluster --mount a >/dev/null
        mkdir b a/directory
        ./hacfs cluster/cluster.conf b
        echo mine >a/directory/file
        cat b/directory/file
        stat --format %U b/directory/file
        (cd b && ../hacfsctl status >/dev/null)
        fusermount3 -u b
        ./hacfsctl local down cluster >/dev/null
        test ! -e a/directory
    """)
    assert (result.returncode, result.stdout, result.stderr) == (0, "mine\nnobody\n", "")
    assert not processes_under(home)
