# Only the name of the class changes: the usual lr and betas, no tuning and no warm-up.
benchmark: gan
task: dcgan
lrs: [2e-4]
warm_up: 0
methods:
  - ReflectedAdam (0.5, 0.999)
  - Adam (0.5, 0.999)
  - ReflectedAdam (0, 0.9)
  - Adam (0, 0.9)
tuning_seeds: 1
report_seeds: 5
