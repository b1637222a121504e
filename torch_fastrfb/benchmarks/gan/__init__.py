"""GAN training: our Adam-scaled methods against alternating Adam."""
