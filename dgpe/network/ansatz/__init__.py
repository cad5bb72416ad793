"""The neural wavefunction and its derivatives."""
