foreach name : ['conf', 'health', 'mounts']
  test(name, executable('test_' + name, 'test_' + name + '.c', dependencies: tools_dep),
    protocol: 'tap', suite: 'unit', timeout: 60)
endforeach
