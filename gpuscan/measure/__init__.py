"""From significant maxima to one row for each object: merging, fitting and intervals."""
