net_sources = files(
  'address.c',
  'arena.c',
  'buffer.c',
  'checksum.c',
  'codec.c',
  'codec_decode.c',
  'event_loop.c',
  'frame.c',
  'handshake.c',
  'loop.c',
  'rpc.c',
  'tcp.c',
  'tcp_link.c',
  'thread.c',
  'tls.c',
)

net_args = []
if meson.get_compiler('c').has_function('XXH3_64bits_withSeed_dispatch',
    prefix: '#include <xxh_x86dispatch.h>', dependencies: xxhash)
  net_args += '-DHAVE_XXH_DISPATCH'
endif

net_needs = [glib, libevent, msgpack, openssl, threads, xxhash]
net_dep = declare_dependency(
  link_with: static_library('net', net_sources,
    c_args: net_args, include_directories: root, dependencies: net_needs),
  include_directories: root,
  dependencies: net_needs)
