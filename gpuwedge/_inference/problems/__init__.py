"""The tests. Each module has one `Problem` for `_inference.run` to drive."""
