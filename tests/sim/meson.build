# The simulated world: time, network and disks.
world_sources = files(
  'sim_disk.c',
  'sim_disk_file.c',
  'sim_disk_tree.c',
  'world.c',
  'world_jobs.c',
  'world_network.c',
)
world_dep = declare_dependency(
  link_with: static_library('world', world_sources, dependencies: storage_dep),
  dependencies: storage_dep)

# Real stores in that world.
store_fleet = static_library('store_fleet', 'store_fleet.c', dependencies: world_dep)
foreach name : ['store', 'store_faults']
  test(name, executable('test_' + name, 'test_' + name + '.c', link_with: store_fleet, dependencies: world_dep),
    protocol: 'tap', suite: 'sim', timeout: 240)
endforeach

# Real servers and clients in that world.
rig_dep = declare_dependency(
  link_with: static_library('rig', 'history.c', 'rig.c', 'script.c', 'workload.c',
    dependencies: [commit_dep, world_dep]),
  dependencies: [commit_dep, world_dep])
foreach name : ['commit', 'commit_faults', 'damage', 'commit_limits', 'leases', 'recovery', 'rules']
  test(name, executable('test_' + name, 'test_@0@.c'.format(name), dependencies: rig_dep),
    protocol: 'tap', suite: 'sim', timeout: 240)
endforeach
