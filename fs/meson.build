fs_sources = files(
)

fs_needs = [commit_dep]
fs_dep = declare_dependency(
  link_with: static_library('fs', fs_sources, include_directories: root, dependencies: fs_needs),
  include_directories: root,
  dependencies: fs_needs)
