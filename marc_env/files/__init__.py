"""Users' files: their bytes as text, however they were saved, and scenario files."""
