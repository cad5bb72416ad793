"""Random problems as users write them, whose every estimate is judged by a solver that shares no code with dgpe."""
