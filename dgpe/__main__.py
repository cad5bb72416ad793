"""`python -m dgpe`, which is the command `dgpe`."""

from dgpe.cli.main import main

main()
