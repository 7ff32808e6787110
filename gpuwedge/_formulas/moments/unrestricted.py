"""The moments of (R1, R2) where all subsets of m nodes are equally likely to be sample 1.

R1 and R2 are mixtures of two uncorrelated sums (Mantel, 1967). R1 - R2 depends only on the nodes'
*strengths*, which are their summed weights. The other sum depends only on what the strengths leave
unexplained of the weights.
"""

from fractions import Fraction
from typing import NamedTuple

from gpuwedge._core.grouped_sums import exact_dot
from gpuwedge._formulas.moments import Moments, chance
from gpuwedge._formulas.weights import WeightedEdges


class Scatter(NamedTuple):
    """The three numbers of a graph on which its first two moments depend."""

    total: int | Fraction
    """The sum of all weights."""
    of_strengths: Fraction
    """The squared deviations of the strengths from their mean."""
    of_rest: Fraction
    """The squared residuals of all pairs' weights, when each is fitted by a sum c_i + c_j."""

    @classmethod
    def of_sums(cls, n: int, total: int, squares: int, squared_strengths: int) -> "Scatter":
        of_strengths = squared_strengths - Fraction(4 * total**2, n)
        of_rest = squares - of_strengths / (n - 2) - Fraction(2 * total**2, n * (n - 1))
        return cls(total, of_strengths, of_rest)

    @classmethod
    def of(cls, graph: WeightedEdges) -> "Scatter":
        strengths, weights = graph.strengths, graph.weights
        squares = graph.total if weights is None else exact_dot(weights, weights)
        found = cls.of_sums(graph.n_nodes, graph.total, squares, exact_dot(strengths, strengths))
        if not graph.rounded:
            return found
        # Rounding moves each weight by at most 1/2. Scatter that this could explain is none.
        degrees = graph.degrees
        return cls(
            found.total,
            found.of_strengths * (4 * found.of_strengths > exact_dot(degrees, degrees)),
            found.of_rest * (4 * found.of_rest > len(graph.edges)),
        )


def unrestricted_moments(scatter: Scatter, m: int, n: int) -> Moments:
    """Return the moments for samples of m and n nodes."""
    of_mixture = scatter.of_rest * chance(m, n, 2, 2)
    of_difference = scatter.of_strengths * chance(m, n, 1, 1)
    # R1 is the mixture plus this share of the difference, and R2 is the mixture less the rest.
    share = Fraction(m - 1, m + n - 2)
    return Moments.of(
        (scatter.total * chance(m, n, 2, 0), scatter.total * chance(m, n, 0, 2)),
        of_mixture + share**2 * of_difference,
        of_mixture + (1 - share) ** 2 * of_difference,
        of_mixture - share * (1 - share) * of_difference,
    )
