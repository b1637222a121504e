# fastrfb gan --config configs/dcgan-digits.yaml
seed_everything: 0
data:
  source: digits
  batch_size: 64
model:
  method: FastRFBAdam
  lr: 3e-3
  latent_dim: 16
trainer:
  max_steps: 3000
