"""V as a function, and what can be told from its values: its smoothness, its wells, and a rotating trap's barrier."""
