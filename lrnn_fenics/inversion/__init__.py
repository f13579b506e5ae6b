"""From traces back to the rock: gradients, the PyTorch bridge and the optimiser."""
