"""The fault suite: real processes under load, and a ledger of what was accepted and what arrived."""
