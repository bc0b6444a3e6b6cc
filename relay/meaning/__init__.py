"""What an event means: its class, outcome, severity and actor. No I/O, apart from reading the tables."""
