"""The default method: Bregman-Kaczmarz steps, then Gauss-Newton on a working set."""
