"""What is reported of a state, on either engine."""
