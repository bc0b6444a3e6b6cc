"""What accounts for every event: the balance, losses, write-offs and operators' actions."""
