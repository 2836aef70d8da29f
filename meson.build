project('hacfs', 'c',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>= 1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'werror=true', 'buildtype=debugoptimized'])

add_project_arguments(
  '-D_GNU_SOURCE',
  '-DHACFS_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wvla',
  '-fno-omit-frame-pointer',
  language: 'c')

root = include_directories('.')

fuse = dependency('fuse3', include_type: 'system')
glib = dependency('glib-2.0', version: '>= 2.74', include_type: 'system')
jansson = dependency('jansson')
libevent = dependency('libevent_core')
lmdb = dependency('lmdb')
msgpack = dependency('msgpack-c', 'msgpack')
openssl = dependency('openssl')
threads = dependency('threads')
xxhash = dependency('libxxhash')

# Each layer may use only those before it.
subdir('net')
subdir('storage')
subdir('commit')
subdir('fs')
subdir('tools')
subdir('tests')
