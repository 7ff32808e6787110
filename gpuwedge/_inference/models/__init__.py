"""`anova`: from a formula to a question for each term, and from their answers to a table."""
