"""Pictures of an agent, of a trace's links, and of a sweep."""
