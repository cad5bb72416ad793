"""What can be learnt from the potential before training, and the defaults that follow from it."""
