"""What every part may need: random streams, atomic files, records, and word of progress."""
