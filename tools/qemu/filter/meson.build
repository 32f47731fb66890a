block_ss.add(files('bridge.c', 'filter.c', 'guard.c', 'images.c', 'store.c', 'tracking.c'),
             dependency('libcbt-agent'))
