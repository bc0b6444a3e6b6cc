"""Works out the status from what Redis holds: the figures, the balance and the problems."""
