"""The commands for sealed archives."""
