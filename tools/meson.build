tools_sources = files(
  'cli.c',
  'conf.c',
  'daemon.c',
  'health.c',
  'local.c',
  'log.c',
  'mount_options.c',
  'mounts.c',
  'path.c',
  'problem.c',
  'process.c',
  'runtime.c',
  'settings.c',
)

tools_needs = [commit_dep]
tools_dep = declare_dependency(
  link_with: static_library('tools', tools_sources, include_directories: root, dependencies: tools_needs),
  include_directories: root,
  dependencies: tools_needs)

hacfs = executable('hacfs', 'hacfs.c', dependencies: [tools_dep, fs_fuse_dep], install: true)
hacfsd = executable('hacfsd', 'hacfsd.c', dependencies: [tools_dep, fs_dep], install: true)
hacfsctl = executable('hacfsctl', 'hacfsctl.c', 'local_down.c', 'local_up.c', 'scrub.c', 'status.c',
  dependencies: [tools_dep, jansson], install: true)

# mount(8) looks for its helpers in /sbin alone, which is where --prefix=/usr puts this one.
mount_helper = executable('mount.hacfs', objects: hacfs.extract_objects('hacfs.c'),
  dependencies: [tools_dep, fs_fuse_dep], install: true, install_dir: get_option('sbindir'))

alias_target('programs', hacfs, hacfsd, hacfsctl, mount_helper)

install_man('man/cluster.conf.5', 'man/hacfs.1', 'man/hacfsctl.1', 'man/hacfsd.1', 'man/mount.hacfs.8')
