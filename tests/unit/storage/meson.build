
rig = static_library('rig', 'rig.c', 'blob_shard.c', dependencies: world_dep)
foreach name : ['disk', 'table', 'table_model', 'blobs']
  test(name, executable('test_' + name, 'test_' + name + '.c', link_with: rig, dependencies: world_dep),
    protocol: 'tap', suite: 'unit', timeout: 120)
endforeach
