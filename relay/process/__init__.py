"""Builds a process's roles, supervises them, reloads them and stops them in order."""
