# The methods against Adam on a ring of 8 Gaussians.
benchmark: gan
task: ring
steps: 4000
tuning_seeds: 2
report_seeds: 5
methods:
  - FastRFBAdam
  - FastOGDAAdam
  - ExtraAdam
  - OptimisticAdam
  - Adam, alternating
  - FastRFBAdam, alternating, momentum
