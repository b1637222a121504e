# Other optimizers for games, each tuned as Adam is. Choose another task with --task.
benchmark: tuned
task: ring
methods: [Adam, OptimisticAdam, ExtraAdam, Lookahead-minmax, FastRFBAdam]
