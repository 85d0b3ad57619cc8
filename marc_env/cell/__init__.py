"""The shape of a radio cell: its links, its numbered actions, and the parts of an observation."""
