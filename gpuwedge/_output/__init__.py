"""Results as people see them: figures, a page, and the folder that `save` writes."""
