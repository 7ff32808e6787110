"""The edge-count tests: of two samples, for each k, of repeated rows, and of K samples."""
