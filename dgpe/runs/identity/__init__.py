"""What a run is, and whether a folder holds that run."""
