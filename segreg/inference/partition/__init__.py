"""How sure the partition is: its cuts' intervals, other counts, and other rows."""
