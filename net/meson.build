net_sources = files(
)

net_needs = [glib, libevent, msgpack, openssl, threads, xxhash]
net_dep = declare_dependency(
  link_with: static_library('net', net_sources, include_directories: root, dependencies: net_needs),
  include_directories: root,
  dependencies: net_needs)
