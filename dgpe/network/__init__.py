"""The neural engine: the method of the paper. Start at `algorithm`."""
