"""The public functions. Each makes a `Study` of its arguments, and calls its analysis.

The analyses are the functions named ``run_*``. The command line calls the same ones.
"""
