"""Measurements of accuracy and speed. Run each as `python -m benchmarks.NAME` from the top of the checkout."""
