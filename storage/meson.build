storage_sources = files(
  'blob_catalogue.c',
  'blob_file.c',
  'blob_reader.c',
  'blob_reaper.c',
  'blob_repairer.c',
  'blob_spreader.c',
  'blob_store.c',
  'blob_sweeper.c',
  'blob_writer.c',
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
