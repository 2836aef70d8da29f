storage_sources = files(
)

storage_needs = [net_dep, lmdb]
storage_dep = declare_dependency(
  link_with: static_library('storage', storage_sources, include_directories: root, dependencies: storage_needs),
  include_directories: root,
  dependencies: storage_needs)
