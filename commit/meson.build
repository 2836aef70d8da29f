commit_sources = files(
  'cluster.c',
  'survey.c',
)

commit_needs = [storage_dep]
commit_dep = declare_dependency(
  link_with: static_library('commit', commit_sources, include_directories: root, dependencies: commit_needs),
  include_directories: root,
  dependencies: commit_needs)
