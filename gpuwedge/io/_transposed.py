"""Tables with an observation in each column, such as those of genes by samples."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuwedge._core.messages import listing
from gpuwedge._inputs.names import Names, fold, is_id_title
from gpuwedge.io._dataset import Dataset, RowNames
from gpuwedge.io._layout import text_of
from gpuwedge.io._numbers import is_number
from gpuwedge.io._options import Options
from gpuwedge.io._tables import features_of, open_table

_FEATURE_TITLE = re.compile(
    r"#?(gene|transcript|probe|protein|feature|otu|asv|taxon|entrez|symbol).*"
)


def read_transposed(path: Path, options: Options) -> Dataset:
    """Read a table whose header names the observations, and whose first column the features."""
    if options.keep:
        raise ValueError(
            f"{path} has its observations in columns, so no column can say {listing(options.keep)} "
            "of them. Put that in a file with a row for each, and pass it as --labels."
        )
    options = replace(options, _listed=())
    table = open_table(path, options)
    cells = text_of(table.columns[0][:30])
    corner = table.header[0] if table.header else cells[0]
    titled = bool(_FEATURE_TITLE.fullmatch(fold(corner))) or is_id_title(corner)
    if table.header is None and options.header is None and not is_number(corner):
        raise ValueError(
            f"{path} is ambiguous: its first line may name the observations by numbers, or be a "
            "feature. Say which with --header or --no-header."
        )
    if not options.ids and corner and (titled or not any(map(is_number, cells))):
        options = replace(options, id=table.titles[0])
    data = features_of(table, options)
    names = RowNames.columns_of(data.names)
    features = None if not names or names[0].counting else tuple(names[0].text)
    observations = RowNames.of([Names.of(data.features)] if data.features else [])
    return Dataset(np.ascontiguousarray(data.values.T), features, observations, notes=data.notes)
