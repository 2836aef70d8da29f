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
