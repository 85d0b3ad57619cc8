"""The fitted value function and the penalised bound for state spaces too large for a grid."""
