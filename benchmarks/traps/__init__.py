"""The network above three dimensions, on traps whose exact answers are known."""
