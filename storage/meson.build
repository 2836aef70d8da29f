storage_sources = files(
  'disk.c',
  'local_disk.c',
  'local_tree.c',
  'table.c',
  'table_changes.c',
  'table_format.c',
  'table_merge.c',
  'table_store.c',
  'table_transfer.c',
)

storage_needs = [net_dep, lmdb]
storage_dep = declare_dependency(
  link_with: static_library('storage', storage_sources, include_directories: root, dependencies: storage_needs),
  include_directories: root,
  dependencies: storage_needs)
