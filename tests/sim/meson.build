# The simulated world: time, network and disks.
world_sources = files(
)
world_dep = declare_dependency(
  link_with: static_library('world', world_sources, dependencies: storage_dep),
  dependencies: storage_dep)
