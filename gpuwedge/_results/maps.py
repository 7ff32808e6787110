"""Where the groups differ: a value for each feature, or for each observation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np

from gpuwedge._core.arrays import Host, read_only
from gpuwedge._core.messages import short_names
from gpuwedge._inputs.adjacency import Adjacency, default_adjacency
from gpuwedge._inputs.layout import Layout
from gpuwedge._inputs.options import check_choice
from gpuwedge._results.base import Printed, data_frame, plain
from gpuwedge._results.clusters import Clusters, Listing, coordinates
from gpuwedge._results.images import as_image
from gpuwedge._results.text import Report, TextTable, format_p, without_rounding_error

_SHOWN = 10
_INDICES = "ijk"


class _Map(Printed):
    """Arrays of one length. ``_COLUMNS`` names them, and the first is the one to rank by."""

    _COLUMNS: ClassVar[tuple[str, ...]]
    names: Host
    pvalue_adjusted: Host

    def __post_init__(self) -> None:
        for name in ("names", *self._COLUMNS):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        names = (member.name for member in fields(self) if member.compare)  # type: ignore[arg-type]
        pairs = ((getattr(self, name), getattr(other, name)) for name in names)
        return type(other) is type(self) and all(
            np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
            if isinstance(a, np.ndarray)
            else a == b
            for a, b in pairs
        )

    def _table(self) -> dict[str, Any]:
        return {"name": self.names, **{name: getattr(self, name) for name in self._COLUMNS}}

    def to_frame(self) -> Any:
        """Return a pandas table, with the names first."""
        return data_frame(self._table())

    def _listed(self) -> Host:
        """Return the places of the entries that tables show."""
        return np.arange(len(self))

    def _leading(self, most: int) -> Host:
        """Return the places of the strongest entries."""
        strengths = np.abs(getattr(self, self._COLUMNS[0]))
        places = np.argsort(-strengths, kind="stable")[:most]
        return places[~np.isnan(strengths[places])]

    def to_dict(self) -> dict[str, Any]:
        """Return the number of entries, how many stand out, and the strongest ten."""
        table = {name: getattr(self, name) for name in self._COLUMNS}
        leading = [
            {"name": plain(self.names[at : at + 1].tolist()[0])}
            | {name: plain(float(column[at])) for name, column in table.items()}
            for at in self._leading(_SHOWN)
        ]
        n_significant = int(np.count_nonzero(self.pvalue_adjusted[self._listed()] <= 0.05))
        return {"size": len(self), "n_adjusted_at_most_0.05": n_significant, "leading": leading}

    def _rows(self, title: str, most: int) -> TextTable:
        places = self._leading(most)
        headings = [
            name.replace("pvalue_adjusted", "adjusted p").removesuffix("value")
            for name in self._COLUMNS
        ]
        cells = [
            [format_p(a) if "value" in name else f"{a:.3g}" for a in getattr(self, name)[places]]
            for name in self._COLUMNS
        ]
        names = short_names(self._shown(places), 36)
        return [[title, *headings], *map(list, zip(names, *cells, strict=True))]

    def _shown(self, places: Host) -> list[Any]:
        return self.names[places].tolist()

    def _report(self) -> Report:
        return [f"The strongest of {len(self):,}:", self._rows("name", _SHOWN)]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self):,}>"


@dataclass(frozen=True, eq=False, repr=False)
class FeatureMap(_Map):
    """Which features differ. Its arrays are in the features' order.

    A feature's null hypothesis is that it has the same distribution in all groups.

    Attributes
    ----------
    names : ndarray
        The features' names, or else their numbers from 0. A category is a feature of its own.
    statistic : ndarray
        The z-score of the feature's scores. For two groups it is positive where the result's
        ``reference`` has the lower values. For more it is the root of a χ² statistic.
    difference : ndarray
        Of the means, as the metric sees them, within strata and at equal covariates: the other
        group's less the reference's; of more groups, their range; or for an outcome, the slope.
    t, cohens_d, low, high : ndarray
        By least squares: t, or F for more than two groups; ``difference`` over the residual
        standard deviation; and its 95% interval, which allows for no other feature. A subject
        counts as the mean of its rows.
    means : mapping
        For each group, the plain means of its rows.
    highest : ndarray or None
        The group whose mean is highest.
    pvalue : ndarray
        The feature's own permutation p-value.
    pvalue_adjusted : ndarray
        Familywise: the chance that any feature without a difference gets so small a value.
    qvalue : ndarray
        Of the features up to a level, about that share is false. It is Benjamini and Hochberg's,
        over the features that vary. Where a leading ``pvalue`` sits at its floor, a finer one from
        the null of all features stands for it.
    spread : FeatureMap or None
        The same for the squared scores, which say which group has the more extreme values. What
        it finds must also pass Brown and Forsythe's test, which a shift does not fool. Its
        ``difference`` is that of the standard deviations.
    tfce : FeatureMap or None
        The same after threshold-free cluster enhancement, if that was asked for.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> x, y = np.random.default_rng(0).normal(size=(2, 50, 6, 6))
    >>> x[:, 2, 3] += 2
    >>> image = gw.compare({"x": x, "y": y}, rng=1).features.to_image("pvalue_adjusted")
    >>> np.argwhere(image < 0.01).tolist()
    [[2, 3]]
    """

    names: Host
    statistic: Host
    difference: Host
    pvalue: Host
    pvalue_adjusted: Host
    qvalue: Host
    spread: "FeatureMap | None" = None
    tfce: "FeatureMap | None" = None
    _layout: tuple[Any, ...] | None = field(default=None, compare=False)
    t: Host | None = field(default=None, compare=False)
    cohens_d: Host | None = field(default=None, compare=False)
    low: Host | None = field(default=None, compare=False)
    high: Host | None = field(default=None, compare=False)
    _groups: tuple[Any, ...] = ()
    _means: Host | None = field(default=None, compare=False)
    _missing: Host | None = None
    _adjacency: tuple[Any, ...] | None = field(default=None, compare=False)
    _threshold: float | None = None
    _cluster_pvalue: Host | None = None
    """With a ``cluster_threshold``: that of each feature's cluster."""
    _cluster_p: float | None = None
    _cluster_z: Host | None = None
    """With ``cluster_p``: the z-scores of the unranked values, which ``_threshold`` is for."""

    _COLUMNS = "statistic", "difference", "pvalue", "pvalue_adjusted", "qvalue"
    _EFFECTS = "t", "cohens_d", "low", "high"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, values in self._effects().items():
            object.__setattr__(self, name, read_only(values))

    def _effects(self) -> dict[str, Host]:
        return {
            name: getattr(self, name) for name in self._EFFECTS if getattr(self, name) is not None
        }

    @property
    def means(self) -> Mapping[Any, Host]:
        rows = () if self._means is None else read_only(self._means)
        return MappingProxyType(dict(zip(self._groups, rows, strict=False)))

    @property
    def highest(self) -> Host | None:
        if self._means is None:
            return None
        names = np.fromiter(self._groups, object, len(self._groups))
        return names[np.nan_to_num(self._means, nan=-np.inf).argmax(axis=0)]

    def _turned(self) -> "FeatureMap":
        """Return the map with the other of two groups subtracted."""
        signed = {"statistic": self.statistic, "difference": self.difference} | self._effects()
        if self._cluster_z is not None:
            signed["_cluster_z"] = self._cluster_z
        turned: dict[str, Any] = {name: 0.0 - values for name, values in signed.items()}
        if "low" in turned:
            turned["low"], turned["high"] = turned["high"], turned["low"]
        inner: dict[str, Any] = {
            name: a._turned() for name, a in (("spread", self.spread), ("tfce", self.tfce)) if a
        }
        return replace(self, **turned, **inner)

    @property
    def _where(self) -> Layout:
        return Layout((len(self),)) if self._layout is None else Layout(*self._layout)

    @property
    def _neighbours(self) -> Adjacency:
        """The adjacency that was used; a plain grid where there was none."""
        if self._adjacency is None and self._where.has_mesh:
            return default_adjacency(self._where, "")
        return Adjacency(*self._adjacency or ("grid",))

    def _listed(self) -> Host:
        """Of symmetric matrices each edge is listed once, and a constant diagonal not at all."""
        if not self._where.symmetric:
            return super()._listed()
        is_blank = np.equal(*self._where.indices()) & (self.statistic == 0)
        return np.flatnonzero((self._where.upper_twins() == np.arange(len(self))) & ~is_blank)

    def _leading(self, most: int) -> Host:
        """Ranks tie on a plateau, as within a large lesion. There t decides."""
        listed = self._listed()
        return listed[
            np.lexsort((-self._sizes_of_t()[listed], -np.abs(self.statistic[listed])))[:most]
        ]

    def _sizes_of_t(self) -> Host:
        return np.nan_to_num(np.abs(self.statistic if self.t is None else self.t))

    def _coordinates(self) -> dict[str, Host]:
        return coordinates(self._where, self._neighbours)

    def _cluster_table(self, level: float, listing: Listing | None = None) -> dict[str, Any]:
        layout = self._where
        adjacency = Adjacency(*self._adjacency or default_adjacency(layout, "clusters()"))
        z = self.statistic if self._cluster_z is None else self._cluster_z
        pvalues = self.pvalue_adjusted if self._cluster_pvalue is None else self._cluster_pvalue
        is_member = (pvalues <= level) & (np.abs(z) > (self._threshold or 0))
        listed = self._listed()
        members = listed[is_member[listed]]
        has_mass = self._threshold is not None
        clusters = Clusters(layout, adjacency, members, z, self.t, pvalues, self.names, has_mass)
        return clusters.table(listing or Listing())

    def clusters(self, level: float = 0.05, *, subpeaks: int = 0, atlas: Any = None) -> Any:
        """Return a pandas table of the connected sets of significant features of one sign.

        Those have an adjusted p-value of at most ``level``. With ``cluster_p`` or
        ``cluster_threshold`` they are the sets above it whose ``mass``, the sum of their absolute
        z-scores, has such a p-value. A ``level`` of 1 then lists all.

        The columns are ``sign``; ``size``; ``peak``, the index of the largest absolute t; its
        ``x``, ``y`` and ``z`` in millimetres where those are known; its ``statistic``;
        ``pvalue_adjusted``; and its ``t``, or F. Scans add ``volume`` in mm³. A mesh adds ``area``
        in mm², by which its masses are weighed.

        Parameters
        ----------
        subpeaks : int
            Add a row for up to so many further peaks of each cluster, at least 8 mm from each
            other. The column ``cluster`` then numbers the clusters.
        atlas : image, path or array, optional
            The regions' numbers, which give each peak a ``label``. A volume may be on another grid
            of the scans' space. For names, give ``(atlas, names)``, or what nilearn fetches.
        """
        if not 0 < level <= 1:
            raise ValueError(f"level must be above 0 and at most 1; got {level!r}.")
        return data_frame(self._cluster_table(level, Listing(subpeaks, atlas)))

    @property
    def _forming(self) -> str:
        """What the members of a cluster have, where masses were tested."""
        if self._cluster_p is None:
            return f"|z| > {self._threshold:g}"
        is_signed = len(self._groups) <= 2 and self.low is not None and not np.isnan(self.low).all()
        return f"{'t' if is_signed else 'F'} with p < {self._cluster_p:g}"

    def _leading_clusters(self) -> "FeatureMap":
        """Return the map whose clusters a report shows."""
        return (self.tfce or self) if self._threshold is None else self

    @property
    def _has_neighbours(self) -> bool:
        return self._adjacency is not None or self._where.is_grid or self._where.has_mesh

    def _table(self) -> dict[str, Any]:
        table = super()._table()
        for kind, other in (("spread", self.spread), ("tfce", self.tfce)):
            if other is not None:
                table |= {f"{kind}_{name}": getattr(other, name) for name in self._COLUMNS}
        table |= self._effects() | {f"mean_{name}": means for name, means in self.means.items()}
        if self._missing is not None:
            table |= {f"missing_{a}": b for a, b in zip(self._groups, self._missing, strict=True)}
        table |= {} if self.highest is None else {"highest": self.highest}
        if self._layout is not None:
            indices = self._where.indices()
            table |= {
                _INDICES[at] if len(indices) <= 3 else f"index_{at}": a
                for at, a in enumerate(indices)
            }
        listed = self._listed()
        return {name: column[listed] for name, column in (table | self._coordinates()).items()}

    def _shown(self, places: Host) -> list[Any]:
        if self._layout is None or self.names.dtype == object:
            return list(map(without_rounding_error, super()._shown(places)))
        return [str(place) for place in Layout(*self._layout).places(places)]

    def to_image(self, field: str = "statistic") -> Any:
        """Return one of the arrays in the input's own shape.

        For scans it is a nibabel image with their geometry, and otherwise an array. Outside a mask,
        p-values and q-values are 1, and all else is 0. ``field`` may also be "minus_log10_p", of
        the adjusted p-value, which suits a viewer.
        """
        offered = *self._COLUMNS, *self._effects(), "minus_log10_p"
        if check_choice("field", field, offered) == "minus_log10_p":
            return self._image(0.0 - np.log10(self.pvalue_adjusted), field)
        return self._image(getattr(self, field), field)

    def _image(self, values: Host, title: str) -> Any:
        return as_image(self._where.unfolded(values, "value" in title), self._where, title)

    def to_dict(self) -> dict[str, Any]:
        """Return the number of features, how many stand out, and the strongest ten."""
        others = {"spread": self.spread, "tfce": self.tfce}
        return super().to_dict() | {
            kind: inner.to_dict() for kind, inner in others.items() if inner
        }


@dataclass(frozen=True, eq=False, repr=False)
class ObservationMap(_Map):
    """Which neighbourhoods hold more of one group than chance gives. Its arrays follow ``rows``.

    The claim is about a row's neighbourhood, and about shares: where one group gains rows in one
    place, it is rarer everywhere else. Up to 3,000 rows, a neighbourhood is a row's N^0.6 nearest.
    Beyond, it is a cell of 50 to a few hundred near rows, which all have one score.

    Attributes
    ----------
    names : ndarray
        The rows' names, or else their numbers from 0.
    score : ndarray
        A z-score. For two groups it is positive where the first is the more common.
    pvalue_adjusted : ndarray
        Familywise, over all neighbourhoods.

    Examples
    --------
    >>> import numpy as np, gpuwedge as gw
    >>> x, y = np.random.default_rng(0).normal(size=(2, 200, 3))
    >>> x[:40] += 9
    >>> found = gw.compare({"x": x, "y": y}, rng=1).observations
    >>> bool((found.pvalue_adjusted[:40] < 0.01).all())
    True
    """

    names: Host
    score: Host
    pvalue_adjusted: Host

    _COLUMNS = "score", "pvalue_adjusted"
