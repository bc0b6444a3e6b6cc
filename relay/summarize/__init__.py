"""`summarize`: a destination gets the first event of each group, and later one summary of the others.

`groups.py` says which events belong together, and what their summary is. `step.py` is the router's part,
`closing.py` sends the summaries, and `replay.py` does both for a replay. `store/summaries.py` has the state.
"""
