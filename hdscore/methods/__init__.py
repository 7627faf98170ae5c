"""The methods. Each puts the steps of Algorithm 1 together in its own way."""

from hdscore.methods.auto import Auto
from hdscore.methods.dense import Dense
from hdscore.methods.method import Method
from hdscore.methods.paper import Paper

METHODS: dict[str, type[Method]] = {"auto": Auto, "paper": Paper, "dense": Dense}

__all__ = ["METHODS", "Method"]
