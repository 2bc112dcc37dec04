"""Whether a color augmentation helps a model at another site. Run it as ``python -m benchmarks.sites DIR``."""
