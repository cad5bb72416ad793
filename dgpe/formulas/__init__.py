"""The language in which a config gives a potential, an energy density or a guess."""
