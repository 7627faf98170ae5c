"""Studies of the error rates and the speed of hdscore."""
