"""``adjust="regression"``: one test for any term of a linear model.

The data stays as it is, and the term is redrawn.

1. `model`. The *nuisance* is all that is allowed for: the other terms and the strata. The
   *regressor* is what the nuisance leaves of the tested term.
2. `statistics`. The nuisance is taken out of each feature, and out of both sides of each *kernel*,
   which is a matrix of similarities between rows.
3. `redraws`. The regressor is redrawn, freed of the nuisance again, and scaled by its standard
   error. That is done by two *moves*: flipping signs, and shuffling.
4. `analysis`. Each move gives a p-value, and the larger counts.

The test is approximate. ``python -m bench.audit`` measures its level and its power.
"""
