"""From a formula or arrays to a checked design matrix.

``build`` runs the steps, and ``design`` holds their result. A formula is parsed by ``syntax``. Its
names are looked up by ``binding``, its operators are multiplied out by ``expansion``, and
``specification`` gathers what it says. Then ``rows`` chooses the rows, ``response`` and
``keywords`` read the values that come with each, ``layout`` plans the columns, and ``matrix``
fills them in. ``terms`` finds columns by name. The data are read through ``table``, ``values``,
``variables`` and ``factors``.

Throughout, an argument ``rows`` holds positions in the caller's data, and None means all of them.
As in patsy, a term is a product of factors, and there a factor may be numeric too. A factor is
known by a number: the columns of the data come first, and the formula's expressions follow.
"""

from hdscore.design.build import from_arrays, from_formula
from hdscore.design.design import Design

__all__ = ["Design", "from_arrays", "from_formula"]
