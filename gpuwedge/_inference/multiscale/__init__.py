"""`multiscale_test`. It is released, and `compare` supersedes it. Build nothing on it."""
