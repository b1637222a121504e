# fastrfb gan --config configs/dcgan-fashion-mnist.yaml
seed_everything: 0
data:
  source: fashion-mnist  # from Debian's dataset-fashion-mnist; otherwise set root and download
  batch_size: 64
model:
  method: FastRFBAdam
  lr: 5e-3
  options: {betas: [0.5, 0.99], alpha: 100, c: 98}  # suits images; see docs/gans.md
  width: 32
  average_decay: 0.99
trainer:
  max_steps: 5000
