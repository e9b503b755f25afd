"""Union-find over the columns that share a row."""

from .._typing import Array
from .jit import kernel


@kernel
def join_columns(indptr: Array, indices: Array, labels: Array) -> None:
    """Merge the groups of each row's columns, labelling each by its first column."""
    for row in range(len(indptr) - 1):
        previous = -1
        for entry in range(indptr[row], indptr[row + 1]):
            root = labels[indices[entry]]
            while labels[root] != root:
                labels[root] = labels[labels[root]]
                root = labels[root]
            if previous >= 0 and root != previous:
                labels[max(root, previous)] = min(root, previous)
                root = min(root, previous)
            previous = root
    for column in range(len(labels)):
        labels[column] = labels[labels[column]]
