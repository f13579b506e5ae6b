"""The Laplace domain: transforms of signals, the band to solve in, and the way back to time."""
