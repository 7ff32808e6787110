"""The public functions. Each makes a `Study` of its arguments, and calls its analysis."""
