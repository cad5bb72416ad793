"""The progress of the grid's drivers, to and from what a checkpoint holds."""
