"""Excited states on both engines, against answers from elsewhere."""
