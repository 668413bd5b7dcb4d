"""Runs the same programs under each release and under this tree, and compares what they get."""
