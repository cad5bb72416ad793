"""The experiments of the paper, as tables and figures."""
