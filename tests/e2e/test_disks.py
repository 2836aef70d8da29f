"""Real nodes whose disks are full or damaged, and `hacfsctl scrub`.

Removed files take most of a minute to be collected. So the tests of the full cluster come first
and last, and the others run meanwhile."""

import contextlib
import errno
import itertools
import os
import random
import shutil
from types import SimpleNamespace

import pytest

from checks import describe_tree, make_tree
from conftest import new_directory
from harness import Cluster, processes_under, run, wait_for

PAGE = 4096
DISK = 48 << 20
CHUNK = random.Random(1).randbytes(1 << 20)
TOO_MUCH = DISK // len(CHUNK) * CHUNK


def shrink_disks(cluster, numbers):
    """Moves those nodes into a tmpfs each, which the cluster's teardown unmounts."""
    cluster.down()
    for node in map(cluster.node, numbers):
        aside = node.directory.rename(cluster.home / "aside")
        node.directory.mkdir()
        run("mount", "-t", "tmpfs", "-o", f"size={DISK},mode=700", "tmpfs", node.directory)
        shutil.copytree(aside, node.directory, dirs_exist_ok=True,
                        ignore=shutil.ignore_patterns("ballast"))
        shutil.rmtree(aside)
    return cluster.up()


def free_bytes(path):
    status = os.statvfs(path)
    return status.f_bavail * status.f_frsize


def fits(path, data):
    try:
        path.write_bytes(data)
    except OSError as error:
        assert error.errno == errno.ENOSPC
        return False
    return True


def fill(directory, size):
    """Returns the files that fitted, after checking that the one which did not is not there."""
    paths = []
    for number in itertools.count():
        path = directory / f"{size}.{number}"
        if not fits(path, CHUNK[:size]):
            assert not path.exists()
            return paths
        paths.append(path)
        assert number * size < DISK


def take_all_space(directory):
    with contextlib.suppress(OSError), open(directory / "other", "wb", buffering=0) as file:
        while True:
            file.write(CHUNK)


@pytest.fixture(scope="module")
def full(request, scratch):
    """A cluster that takes neither large files nor small ones."""
    cluster = Cluster(new_directory(scratch, "full."))
    request.addfinalizer(cluster.close)
    root = shrink_disks(cluster.up(shards=2), [1, 2, 3]).mount().path
    (root / "old").write_text("old")
    room = free_bytes(root)

    large = [root / f"{1 << 20}.first{number}" for number in range(8)]
    assert all(fits(path, CHUNK) for path in large)
    # This leaves blobs that no file has, whose space must come back too.
    assert not fits(root / "old", TOO_MUCH)
    large += fill(root, 1 << 20)
    small = fill(root, 3000)
    assert small
    return SimpleNamespace(cluster=cluster, root=root, room=room, files=large + small,
                           pids=processes_under(cluster.directory, "hacfsd"))


@pytest.fixture(scope="module")
def cleared(full):
    root = full.cluster.mount().path
    for path in full.files:
        (root / path.name).unlink()
    return full


def test_full_disks_refuse_whole_writes_and_serve_a_new_mount(full):
    assert not fits(full.root / "new", TOO_MUCH)
    with open(full.root / "old", "r+b", buffering=0) as file, pytest.raises(OSError) as failure:
        file.write(TOO_MUCH)
        os.fsync(file.fileno())
    assert failure.value.errno == errno.ENOSPC

    root = full.cluster.mount().path
    assert (root / "old").read_text() == "old"
    assert sorted(os.listdir(root)) == sorted(["old", *(path.name for path in full.files)])
    for path in full.files[:8] + full.files[-8:]:
        assert (root / path.name).read_bytes() == CHUNK[:int(path.stem)]


def test_rm_works_on_full_disks(cleared):
    assert os.listdir(cleared.root) == ["old"]


def test_one_full_node_stops_nothing_and_starts_and_catches_up(make_cluster):
    cluster = shrink_disks(make_cluster(shards=2), [1])
    node = cluster.node(1)
    root = cluster.mount().path

    node.kill()
    take_all_space(node.directory)
    cluster.up()
    for number in range(20):
        (root / f"full{number}").write_bytes(CHUNK if number % 2 else CHUNK[:3000])
    assert all(shard["leader"] != 1 for shard in cluster.status()["shards"])
    result = scrub(cluster, check=False)
    assert result.returncode == 1 and "too full" in result.stdout

    (node.directory / "other").unlink()
    cluster.wait_healthy()
    cluster.node(2).kill()
    assert (cluster.mount().path / "full19").read_bytes() == CHUNK


def data_files(node):
    return sorted(path for path in node.directory.rglob("*")
                  if path.is_file() and not path.name.startswith("hacfsd."))


def invert(path, offsets):
    with open(path, "r+b", buffering=0) as file:
        for offset in offsets:
            if byte := os.pread(file.fileno(), 1, offset):
                os.pwrite(file.fileno(), bytes([byte[0] ^ 0xff]), offset)


def flip_headers(node):
    """Where LMDB keeps the numbers that it trusts, but for the two pages that it checks itself."""
    generator = random.Random(1)
    for path in node.directory.glob("shard*/table"):
        pages = range(2 * PAGE, path.stat().st_size, PAGE)
        invert(path, (page + generator.randrange(24) for page in pages))


def flip_everywhere(node):
    for path in data_files(node):
        size = path.stat().st_size
        invert(path, [33, 600, *range(size // 40, size, size // 20 + 1)])


def halve(node):
    for path in data_files(node):
        os.truncate(path, path.stat().st_size // 2)


def truncate(node):
    for path in data_files(node):
        os.truncate(path, 0)


def empty(node):
    for path in node.directory.iterdir():
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def scrub(cluster, **options):
    return cluster.ctl("-c", cluster.conf, "scrub", **options)


def read_afresh(cluster):
    mount = cluster.mount()
    tree = describe_tree(mount.path)
    mount.unmount()
    return tree


def stock(cluster):
    mount = cluster.mount()
    expected = describe_tree(make_tree(mount.path, large=5 << 20))
    mount.unmount()
    wait_for(lambda: all(b"large" in (node.directory / "shard0" / "table").read_bytes()
                         for node in cluster.nodes), "a checkpoint with the last name in it")
    return expected


@pytest.mark.parametrize("running, damages", [
    pytest.param(False, [flip_headers, flip_everywhere, truncate], id="stopped"),
    pytest.param(True, [flip_headers, flip_everywhere, halve, empty], id="running"),
])
def test_a_damaged_node_misleads_nobody_and_is_repaired(cluster, running, damages):
    expected = stock(cluster)
    for turn, damage in enumerate(damages):
        # Each node in turn, so that the repairs of one are soon all that the next can rely on.
        node = cluster.node(1 + turn % 3)
        if not running:
            node.stop()
        damage(node)
        if not running:
            node.start()
        pids = processes_under(cluster.directory, "hacfsd")

        assert read_afresh(cluster) == expected, damage
        scrub(cluster)
        assert "No damage found" in scrub(cluster).stdout, damage
        cluster.wait_healthy()
        assert processes_under(cluster.directory, "hacfsd") == pids, damage

    wait_for((node.directory / "hacfsd.pid").exists, "the pid file to come back")

    # What the repairs have left is enough to start from.
    cluster.down()
    cluster.node(1).start()
    cluster.node(2).start()
    assert read_afresh(cluster) == expected


def test_scrub_says_what_it_repaired_and_what_it_could_not(make_cluster):
    cluster = make_cluster(shards=1)
    mount = cluster.mount()
    (mount.path / "small").write_text("kept")
    (mount.path / "large").write_bytes(random.Random(1).randbytes(1 << 20))
    mount.unmount()
    cluster.wait_healthy()

    def damage_blob(node):
        blob = max(node.directory.glob("shard0/blobs/??/*"), key=lambda path: path.stat().st_size)
        invert(blob, [2 * PAGE])

    damage_blob(cluster.node(2))
    assert "node 2, shard 0: blobs damaged or missing: 1; repaired" in scrub(cluster).stdout

    for node in cluster.nodes:
        damage_blob(node)
    result = scrub(cluster, check=False)
    assert result.returncode == 1 and result.stdout.count("blobs LOST: 1") == 3

    mount = cluster.mount()
    with pytest.raises(OSError) as failure:
        (mount.path / "large").read_bytes()
    assert failure.value.errno == errno.EIO
    assert (mount.path / "small").read_text() == "kept"


def test_status_and_scrub_name_what_is_wrong_without_a_majority(make_cluster):
    cluster = make_cluster(shards=1)
    cluster.node(3).kill()
    result = scrub(cluster, check=False)
    assert result.returncode == 1 and "node 3: NOT CHECKED" in result.stdout

    cluster.node(2).kill()
    (cluster.node(1).directory / "shard0" / "table").unlink()
    wait_for(lambda: cluster.status()["shards"][0]["copies"][0].get("failure")
             == "its table was removed", "the cause in the status")
    assert "its table was removed" in cluster.ctl("-c", cluster.conf, "status", check=False).stdout


def test_the_space_of_removed_files_comes_back(cleared):
    wait_for(lambda: free_bytes(cleared.root) > cleared.room * 0.7, "the space to come back", 100)
    assert fits(cleared.root / "old", 8 * CHUNK)
    assert processes_under(cleared.cluster.directory, "hacfsd") == cleared.pids
