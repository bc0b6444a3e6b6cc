"""Adds to an event, as it is delivered, who its users are and where its address is.

Only a worker or a command whose destination has `enrich` loads this. A look-up that fails never fails a
delivery: the event goes without.
"""
