fs_sources = files(
  'attributes.c',
  'block_cache.c',
  'collector.c',
  'commit.c',
  'directory.c',
  'draft.c',
  'extents.c',
  'file.c',
  'flush.c',
  'fs.c',
  'holds.c',
  'layers.c',
  'listing.c',
  'lock_table.c',
  'locks.c',
  'names.c',
  'numbering.c',
  'op.c',
  'open.c',
  'publish.c',
  'read.c',
  'records.c',
  'rename.c',
  'space.c',
  'spool.c',
  'sweep.c',
  'write.c',
)

fs_needs = [commit_dep]
fs_dep = declare_dependency(
  link_with: static_library('fs', fs_sources, include_directories: root, dependencies: fs_needs),
  include_directories: root,
  dependencies: fs_needs)

subdir('fuse')
