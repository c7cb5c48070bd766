"""The spectral model: a fixed layer of polynomials under a trained linear layer."""
