"""Training: the gradient, the Sobolev metric and its Gram matrix, the preconditioned solve, and step control."""
