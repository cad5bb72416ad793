"""From a config to each engine."""
