"""What is measured of a state on a grid."""
