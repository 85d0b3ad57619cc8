"""The fitted value and the penalised bound for queues that no grid holds."""
