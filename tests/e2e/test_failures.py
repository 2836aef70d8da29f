"""Data outlives restarts and dead nodes, and programs see no error meanwhile."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from checks import describe_tree, make_tree, write_random
from harness import OPTIMISED_BUILD, run, wait_for


@pytest.fixture(scope="module")
def tree(scratch):
    return make_tree(scratch / "tree")


class Load:
    """Creates, replaces and renames across shards through one mount, and checks through another."""

    SIZES = [100, 5000, 100_000, 1_500_000]

    def __init__(self, writer, reader):
        self.writer, self.reader = writer.path / "load", reader.path / "load"
        self.expected = {}
        self.steps = 0
        self.stopping = threading.Event()
        for d in range(6):
            (self.writer / str(d)).mkdir(parents=True)

    def __enter__(self):
        self.pool = ThreadPoolExecutor(1)
        self.work = self.pool.submit(self.run)
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self.pool.shutdown()
        self.work.result()

    def run(self):
        generator = random.Random(self.steps)
        while not self.stopping.is_set():
            first, final = (f"{generator.randrange(6)}/{generator.randrange(5)}" for _ in range(2))
            content = generator.randbytes(generator.choice(self.SIZES))
            (self.writer / first).write_bytes(content)
            (self.writer / first).rename(self.writer / final)
            self.expected.pop(first, None)
            self.expected[final] = content
            assert (self.reader / final).read_bytes() == content
            self.steps += 1

    def advance(self, steps=15):
        goal = self.steps + steps
        wait_for(lambda: self.steps >= goal or self.work.done(), "the load to go on", timeout=60)
        if self.work.done():
            self.work.result()

    def check(self, mount):
        root = mount.path / "load"
        found = {str(path.relative_to(root)): path.read_bytes() for path in root.glob("*/*")}
        assert sorted(found) == sorted(self.expected)
        assert [name for name in found if found[name] != self.expected[name]] == []


def copy_in(tree, mount, name):
    run("cp", "-a", tree, mount.path / "incoming")
    run("mv", mount.path / "incoming", mount.path / name)


def assert_holds(mount, name, tree):
    assert describe_tree(mount.path / name) == describe_tree(tree)


@pytest.mark.parametrize("durability", ["safe", "memory"])
def test_tree_outlives_a_restart_and_a_kill_of_everything(make_cluster, tree, durability):
    cluster = make_cluster(durability=durability)
    assert cluster.status()["durability"] == durability
    copy_in(tree, cluster.mount(), "first")
    assert_holds(cluster.mount(), "first", tree)

    cluster.down()
    mount = cluster.up().mount()
    assert_holds(mount, "first", tree)

    copy_in(tree, mount, "second")
    for daemon in [mount, *cluster.nodes]:
        daemon.kill()
    mount = cluster.up().mount()
    assert sorted(path.name for path in mount.path.iterdir()) == ["first", "second"]
    assert_holds(mount, "first", tree)
    assert_holds(mount, "second", tree)


def test_mount_outlives_a_restart_of_every_node(cluster, tree):
    mount = cluster.mount()
    copy_in(tree, mount, "before")
    for node in cluster.nodes:
        node.kill()
    cluster.up()
    copy_in(tree, mount, "after")
    assert_holds(mount, "before", tree)
    assert_holds(cluster.mount(), "after", tree)


@pytest.mark.parametrize("durability", ["safe", "memory"])
def test_each_node_dies_in_turn_under_load(make_cluster, durability):
    """Each death leaves a majority only with the node that has just caught up."""
    cluster = make_cluster(durability=durability)
    with Load(cluster.mount(), cluster.mount()) as load:
        for number in (1, 2, 3, 1):
            load.advance()
            cluster.node(number).kill()
            load.advance()
            cluster.up().wait_healthy()
    load.check(cluster.mount())
    wait_for(lambda: cluster.status()["in_doubt"] == 0, "every transaction to be decided")


def test_node_that_missed_little_catches_up_from_the_log(cluster):
    mount = cluster.mount()
    cluster.node(3).kill()
    for d in range(12):
        (mount.path / str(d)).mkdir()
        (mount.path / str(d) / "file").write_text(f"missed {d}")
    expected = describe_tree(mount.path)
    cluster.up().wait_healthy()
    assert "with a snapshot" not in cluster.node(3).log()

    cluster.node(1).kill()
    assert describe_tree(cluster.mount().path) == expected


def test_each_node_is_emptied_in_turn_under_load(cluster, tree):
    """In the end no original copy is left, so all that is read came through a rebuild."""
    mount = cluster.mount()
    copy_in(tree, mount, "tree")
    # Small files travel in the log, and this is twice what a node keeps of it.
    for turn in range(800):
        (mount.path / "churn").write_bytes(turn.to_bytes(2) * 30_000)

    with Load(mount, cluster.mount()) as load:
        for node in cluster.nodes:
            node.kill()
            node.empty()
            load.advance()
            cluster.up().wait_healthy()
            assert "with a snapshot" in node.log()
        cluster.node(1).kill()
        load.advance()
    mount = cluster.mount()
    load.check(mount)
    assert_holds(mount, "tree", tree)


def test_frozen_node_is_passed_over_and_catches_up(cluster):
    with Load(cluster.mount(), cluster.mount()) as load:
        load.advance()
        cluster.node(1).freeze()
        load.advance()
        cluster.node(1).thaw()
        cluster.wait_healthy()
    load.check(cluster.mount())


@pytest.mark.parametrize("flags", [{"nodes": 1}, {"nodes": 2}, {"nodes": 3, "replicas": 1}],
                         ids=["1 node", "2 nodes", "3 nodes"])
def test_one_replica(make_cluster, tree, flags):
    cluster = make_cluster(**flags)
    assert {len(shard["replicas"]) for shard in cluster.status()["shards"]} == {1}
    copy_in(tree, cluster.mount(), "tree")
    for node in cluster.nodes:
        node.kill()
    assert_holds(cluster.up().mount(), "tree", tree)


def test_five_replicas_outlive_two_nodes(make_cluster):
    cluster = make_cluster(replicas=5)
    assert [len(shard["replicas"]) for shard in cluster.status()["shards"]] == [5] * 4
    with Load(cluster.mount(), cluster.mount()) as load:
        for dead in ((1, 2), (3, 4)):
            for number in dead:
                load.advance()
                cluster.node(number).kill()
            load.advance()
            cluster.up().wait_healthy()
    load.check(cluster.mount())


@pytest.mark.timeout(400)
def test_copying_2_gib_takes_bounded_memory(new_cluster):
    cluster = new_cluster(OPTIMISED_BUILD / "tools").up()
    original = cluster.home / "original"
    write_random(original, 2 << 30)
    writer, reader = cluster.mount(), cluster.mount()
    daemons = [writer, reader, *cluster.nodes]
    peaks = [0] * len(daemons)

    def copy_and_compare():
        run("cp", original, writer.path / "copy", timeout=300)
        run("cmp", original, reader.path / "copy", timeout=300)

    def sample():
        peaks[:] = [max(peak, daemon.anonymous_bytes()) for peak, daemon in zip(peaks, daemons)]
        return work.done()

    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(copy_and_compare)
        wait_for(sample, "the copy", timeout=600)
        work.result()
    print("peak MiB:", [peak >> 20 for peak in peaks])
    assert max(peaks) < 256 << 20

    cluster.down()
    run("cmp", original, cluster.up().mount().path / "copy", timeout=300)
