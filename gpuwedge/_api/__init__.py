"""The public functions. Each checks its arguments, chooses where to run, and calls down.

`steps` has what they share. The command line enters at the functions that take checked data.
"""
