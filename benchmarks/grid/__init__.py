"""The grid engine: its accuracy, its error bars, its speed and its size."""
