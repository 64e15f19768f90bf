"""The members of a stack: its groups or its windows, and its cells."""
