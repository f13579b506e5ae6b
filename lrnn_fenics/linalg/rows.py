"""Looking up rows of indices, such as the vertices of facets."""

import numpy as np

from lrnn_fenics.linalg.arrays import Ints, label_rows


def find_rows(wanted: Ints, table: Ints) -> Ints:
    """For each row of vertices, the row of `table` with the same vertices, or −1."""
    labels = label_rows(np.sort(np.vstack([table, wanted]), axis=1))
    position = np.full(len(labels), -1)
    position[labels[: len(table)]] = np.arange(len(table))
    return position[labels[len(table) :]]


def distinct_rows(rows: Ints) -> Ints:
    """The first of each set of rows, or of single indices, that are the same but for order."""
    labels = label_rows(np.sort(rows.reshape(len(rows), -1)))
    return rows[np.sort(np.unique(labels, return_index=True)[1])]
