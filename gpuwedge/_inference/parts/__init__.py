"""The parts of a test: which forms are made of the geometry."""
