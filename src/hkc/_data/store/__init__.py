"""The stored format. No other package knows what lies under ``.uns[key]``."""

from .clearing import names_set_aside, overwrite, remove_columns, remove_cut, with_earlier_marks, with_renamed_labels
from .columns import check_key, fingerprint, has_result, is_bookkeeping, name_keys, owner, spots_of
from .downloads import applied_revision, applied_steps, update_keeping_marks, update_with_steps
from .findings import (
    Differential,
    StoredMalignancy,
    read_differential,
    read_malignancy,
    write_differential,
    write_malignancy,
)
from .measures import Measure, basis_of, read_measure, write_measure
from .model_file import read_model_file, write_model_file
from .results import read, read_regions, read_tree, update, write

__all__ = [
    "Differential",
    "Measure",
    "StoredMalignancy",
    "applied_revision",
    "applied_steps",
    "basis_of",
    "check_key",
    "fingerprint",
    "has_result",
    "is_bookkeeping",
    "name_keys",
    "names_set_aside",
    "overwrite",
    "owner",
    "read",
    "read_differential",
    "read_malignancy",
    "read_measure",
    "read_model_file",
    "read_regions",
    "read_tree",
    "remove_columns",
    "remove_cut",
    "spots_of",
    "update",
    "update_keeping_marks",
    "update_with_steps",
    "with_earlier_marks",
    "with_renamed_labels",
    "write",
    "write_differential",
    "write_malignancy",
    "write_measure",
    "write_model_file",
]
