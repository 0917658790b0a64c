"""What every sampler runs on: compilation, batches, devices, progress, memory and failure."""
