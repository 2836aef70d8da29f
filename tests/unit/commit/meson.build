test('cluster', executable('test_cluster', 'test_cluster.c', dependencies: commit_dep),
  protocol: 'tap', suite: 'unit', timeout: 60)

foreach name : ['history', 'part', 'range_map']
  test(name, executable('test_' + name, 'test_' + name + '.c', dependencies: rig_dep),
    protocol: 'tap', suite: 'unit', timeout: 60)
endforeach
