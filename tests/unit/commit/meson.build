test('cluster', executable('test_cluster', 'test_cluster.c', dependencies: commit_dep),
  protocol: 'tap', suite: 'unit', timeout: 60)
