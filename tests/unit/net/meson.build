foreach name, uses : {
  'codec': net_dep,
  'event_loop': net_dep,
  'frame': net_dep,
  'handshake': net_dep,
  'memory': net_dep,
  'rpc': world_dep,
  'tcp': net_dep,
  'tls': net_dep,
  'world': world_dep,
}
  test('net-' + name, executable('test_' + name, 'test_' + name + '.c', 'echo.c', dependencies: uses),
    protocol: 'tap', suite: 'unit', timeout: 120)
endforeach
