# Any compiler checks the targets. Only a build for libFuzzer links them: see "run".
foreach name : ['frames', 'journal', 'messages', 'values']
  target = static_library('fuzz_' + name, 'fuzz_' + name + '.c', 'storage_parsers.c', dependencies: rig_dep)
  if '-fsanitize=fuzzer-no-link' in get_option('c_args')
    executable('fuzz_' + name, link_whole: target, dependencies: rig_dep, link_args: '-fsanitize=fuzzer')
  endif
endforeach
