# The methods against Adam on Fashion-MNIST. Set root if the data are not Debian's.
benchmark: gan
task: fashion-mnist
steps: 2000
tuning_seeds: 2
report_seeds: 5
methods:
  - FastRFBAdam
  - FastOGDAAdam
  - ExtraAdam
  - OptimisticAdam
  - Adam, alternating
  - FastRFBAdam, alternating, momentum
