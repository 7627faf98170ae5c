"""From a formula or arrays to a checked design matrix."""

from hdscore.design.build import from_arrays, from_formula
from hdscore.design.design import Design

__all__ = ["Design", "from_arrays", "from_formula"]
