"""Each model names its likelihood, its simulator and its kernels."""
