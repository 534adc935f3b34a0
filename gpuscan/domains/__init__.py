"""Where the search is: a lattice with its mask, or points in a study area."""
