"""Released names that the product no longer needs. Only `_moved.txt` leads here."""
