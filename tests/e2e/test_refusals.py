"""Each mistake gets one line with the cause and a hint, a non-zero exit, and changes nothing."""

import re
import shutil
import socket
from pathlib import Path

import pytest

from checks import assert_refused, nothing_changes, quote, run_isolated
from harness import PROGRAMS, run

HACFS, HACFSD, HACFSCTL = (PROGRAMS / name for name in ("hacfs", "hacfsd", "hacfsctl"))


@pytest.fixture
def bench(new_cluster, shared_cluster):
    """Room for mistakes: a copy of a running cluster's conf and key, and an empty directory."""
    bench = new_cluster()
    bench.directory.mkdir()
    for name in ("cluster.conf", "cluster.key"):
        shutil.copy(shared_cluster.directory / name, bench.directory)
    bench.point = bench.home / "point"
    bench.point.mkdir()
    return bench


def refused(cluster, *command, causes, hint=""):
    with nothing_changes(cluster):
        assert_refused(run(*command, check=False), *causes, hint=hint)


def readers_of(cluster, conf):
    return [(HACFS, conf, cluster.home / "point"), (HACFSD, conf, 1, cluster.home / "data"),
            (HACFSCTL, "-c", conf, "status")]


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text())
    assert count == 1
    path.write_text(text)


def test_missing_conf(bench):
    conf = bench.home / "absent" / "cluster.conf"
    for command in readers_of(bench, conf):
        refused(bench, *command, causes=[conf, "No such file"], hint="local up")


def test_newline_in_a_path_stays_on_the_line(bench):
    refused(bench, HACFS, bench.home / "two\nlines", bench.point, causes=["two\\x0alines"])


@pytest.mark.parametrize("old, new, causes, hint", [
    ("shards = 4", "shards four", ["line 9", "shards four"], "key = value"),
    ("shards = 4", "shard = 4", ["line 9", "unknown key"], 'did you mean "shards"'),
    ("shards = 4", "shards = 8", ["made with 3 nodes, 4 shards", "3, 8 and 3"], "undo"),
])
def test_malformed_conf(bench, old, new, causes, hint):
    edit(bench.conf, old, new)
    for command in readers_of(bench, bench.conf) + [(HACFSCTL, "local", "up", bench.directory)]:
        refused(bench, *command, causes=[bench.conf, *causes], hint=hint)


def test_wrong_key(bench):
    key = bench.directory / "cluster.key"
    key.write_text("5a" * 32 + "\n")
    for command in [(HACFS, bench.conf, bench.point), (HACFS, bench.conf, bench.point, "-f"),
                    (HACFSCTL, "-c", bench.conf, "status"),
                    (HACFSCTL, "local", "up", bench.directory)]:
        refused(bench, *command, causes=["wrong key", key], hint="copy")


def test_missing_key(bench):
    (bench.directory / "cluster.key").unlink()
    for command in readers_of(bench, bench.conf):
        refused(bench, *command, causes=["cluster.key", "No such file"], hint="copy")


def test_other_shape_is_refused_even_with_the_id_edited_to_match(cluster):
    (cluster.home / "point").mkdir()
    edit(cluster.conf, "shards = 4", "shards = 8")
    edit(cluster.conf, "3n4s3r", "3n8s3r")
    refused(cluster, HACFS, cluster.conf, cluster.home / "point", causes=["shards"])
    cluster.down()
    refused(cluster, HACFSCTL, "local", "up", cluster.directory, causes=["node 1", "cluster"],
            hint="shards")


def test_directory_of_another_node(cluster):
    cluster.down()
    refused(cluster, HACFSD, cluster.conf, 1, cluster.node(2).directory, causes=["node 2"],
            hint="directory of node 1")


def test_nodes_down_is_not_blamed_on_the_key(cluster):
    cluster.down()
    (cluster.home / "point").mkdir()
    refused(cluster, HACFS, cluster.conf, cluster.home / "point",
            causes=["no node", "Connection refused"], hint="local up")


def test_port_in_use(cluster):
    cluster.down()
    host, port = cluster.node(2).address
    causes = [f"{host}:{port}", "in use"]
    with socket.create_server((host, port)):
        refused(cluster, HACFSD, cluster.conf, 2, cluster.node(2).directory, causes=causes)
        refused(cluster, HACFSD, cluster.conf, 2, cluster.home / "new", causes=causes)
        refused(cluster, HACFSCTL, "local", "up", cluster.directory, causes=["node 2", *causes],
                hint="port")


def test_second_hacfsd_on_one_directory(cluster):
    node = cluster.node(1)
    causes = [node.directory, "another hacfsd"]
    same_arguments = Path(f"/proc/{node.pid}/cmdline").read_text().split("\0")[:-1]
    refused(cluster, *same_arguments, causes=causes, hint="stop")
    assert cluster.status()["healthy"]

    cluster.node(2).stop()
    refused(cluster, HACFSD, cluster.conf, 2, node.directory, causes=causes)


def test_missing_dev_fuse(bench):
    hide = "mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3\n"
    for command in [(HACFS, bench.conf, bench.point),
                    (HACFSCTL, "local", "up", bench.home / "new", "--mount", bench.home / "mnt")]:
        with nothing_changes(bench):
            result = run_isolated(hide + quote(*command), check=False)
        assert_refused(result, "/dev/fuse", "No such file", hint="modprobe fuse")


def test_no_right_to_mount(bench):
    refused(bench, "setpriv", "--bounding-set=-sys_admin", HACFS, bench.conf, bench.point,
            causes=[bench.point, "not permitted"], hint="CAP_SYS_ADMIN")


def test_busy_mount_point(cluster):
    mount = cluster.mount()
    other = cluster.home / "other"
    causes = [mount.path, "busy", "already mounted"]
    refused(cluster, HACFS, cluster.conf, mount.path, causes=causes, hint="umount")
    refused(cluster, HACFSCTL, "local", "up", other, "--mount", mount.path, causes=causes)

    mount.freeze()
    refused(cluster, HACFS, cluster.conf, f"{mount.path}/", causes=causes)
    mount.kill()
    refused(cluster, HACFS, cluster.conf, mount.path, causes=[mount.path, "dead"],
            hint="fusermount3 -u")


def test_unusable_mount_point(bench):
    refused(bench, HACFS, bench.conf, bench.home / "absent", causes=["No such file"], hint="mkdir")
    refused(bench, HACFS, bench.conf, bench.conf, causes=["not a directory"])
    refused(bench, HACFS, bench.conf, bench.home, causes=["would hide"])


@pytest.mark.parametrize("words, cause, hint", [
    ("hacfsctl", "no command", "--help"),
    ("hacfsctl stauts", "unknown command", '"status"'),
    ("hacfsctl locl up new", "unknown command", '"local up"'),
    ("hacfsctl local dwon new", "unknown command", '"local down"'),
    ("hacfsctl local", "half a command", "--help"),
    ("hacfsctl local up", "DIR is missing", "local up DIR"),
    ("hacfsctl local up new more", 'unexpected argument "more"', "--help"),
    ("hacfsctl local up new --shrads 2", "unknown option", '"--shards"'),
    ("hacfsctl local up new --nodes", "needs a value", "--help"),
    ("hacfsctl local up new --nodes 0", "--nodes", "1 to 1024"),
    ("hacfsctl local up new --replicas 2", "--replicas", "1, 3 or 5"),
    ("hacfsctl local up new --nodes 2 --replicas 3", "do not fit", "--nodes 3"),
    ("hacfsctl local up new --durability fast", "--durability", "safe or memory"),
    ("hacfsctl local up cluster --shards 8", "already exists", "leave out"),
    ("hacfsctl local down point", "no cluster", "cluster.conf"),
    ("hacfsctl status", "no cluster is named", "HACFS_CLUSTER"),
    ("hacfsctl status --json=1", "takes no value", "--help"),
    ("hacfsd cluster/cluster.conf 4 data", 'no node "4"', "1 to 3"),
    ("hacfs cluster/cluster.conf", "MOUNTPOINT is missing", "--help"),
    ("hacfs cluster/cluster.conf point -x", 'unknown option "-x"', "--help"),
    ("hacfs cluster/cluster.conf point -o timout=5", "unknown mount option", '"timeout"'),
    ("hacfs cluster point", "Is a directory", "cluster.conf"),
])
def test_wrong_command_line(bench, words, cause, hint):
    program, *arguments = words.split()
    with nothing_changes(bench):
        result = run(PROGRAMS / program, *arguments, cwd=bench.home, check=False)
    assert_refused(result, cause, hint=hint)


def test_lost_conf_does_not_become_a_new_cluster(cluster):
    cluster.down()
    cluster.conf.unlink()
    refused(cluster, HACFSCTL, "local", "up", cluster.directory, causes=[cluster.conf, "missing"],
            hint="restore")
