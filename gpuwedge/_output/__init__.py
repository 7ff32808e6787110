"""Results as people read them: text, figures, and the folder that `save` writes.

A result calls this package to print and save itself, so nothing here imports a result.
"""
