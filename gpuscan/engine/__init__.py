"""The pipeline, and the stages that each command puts into it."""
