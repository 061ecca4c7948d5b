"""Features that were computed elsewhere: their files, their clips and their checks."""
