"""The first stage: penalised fits, their tuning, and refits."""
