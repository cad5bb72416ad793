"""What is solved: the box, the terms of the energy and the constraints; and what is reported of a solution."""
