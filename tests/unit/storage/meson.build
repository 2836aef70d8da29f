
rig = static_library('rig', 'rig.c', 'blob_shard.c', dependencies: world_dep)
foreach name : ['disk', 'table', 'table_damage', 'table_model', 'blobs']
  test(name, executable('test_' + name, 'test_' + name + '.c', link_with: rig, dependencies: world_dep),
    protocol: 'tap', suite: 'unit', timeout: 120)
endforeach

test('journal', executable('test_journal', 'test_journal.c', link_with: rig, dependencies: world_dep),
  protocol: 'tap', suite: 'unit', timeout: 120)

raft_script = static_library('raft_script', 'raft_script.c', dependencies: storage_dep)
foreach name : ['raft_election', 'raft_replication']
  test(name, executable('test_' + name, 'test_' + name + '.c', link_with: raft_script, dependencies: storage_dep),
    protocol: 'tap', suite: 'unit', timeout: 120)
endforeach
