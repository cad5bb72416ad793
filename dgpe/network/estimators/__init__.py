"""Energy terms, gradient, normalisation and error bars."""
