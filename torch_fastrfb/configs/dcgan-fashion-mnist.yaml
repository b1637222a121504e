# fastrfb gan --config dcgan-fashion-mnist
seed_everything: 0
data:
  source: fashion-mnist  # from Debian's dataset-fashion-mnist; otherwise set root and download
  batch_size: 64
model:
  network: dcgan
  lr: 3e-3
  width: 32
  average_decay: 0.99
trainer:
  max_steps: 5000
frechet_every: 500
