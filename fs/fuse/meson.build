fs_fuse_sources = files(
  'attributes.c',
  'custody.c',
  'io.c',
  'kernel_cache.c',
  'listing.c',
  'mount.c',
  'names.c',
  'nodes.c',
  'notifier.c',
  'open.c',
  'proc.c',
  'request.c',
)

fs_fuse_needs = [fs_dep, fuse, libevent]
fs_fuse_dep = declare_dependency(
  link_with: static_library('fs_fuse', fs_fuse_sources, include_directories: root, dependencies: fs_fuse_needs),
  include_directories: root,
  dependencies: fs_fuse_needs)
