volume = static_library('volume', 'volume.c', dependencies: [fs_dep, rig_dep])
foreach name : ['collector', 'contents']
  test('fs_' + name, executable('test_' + name, 'test_@0@.c'.format(name), link_with: volume,
      dependencies: [fs_dep, rig_dep]),
    protocol: 'tap', suite: 'sim', timeout: 240)
endforeach
