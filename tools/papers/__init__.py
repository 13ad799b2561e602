"""The papers' experiments on simulated data. Each module has ``run(figures)``, which returns its tables."""
