# Table 1 for two methods, in under a minute and without a compiler.
benchmark: tables
starts: 2
max_iter: 22000
methods: [EG, FastRFB-10]
compile: false
graph: true
