"""The problem file: its tables, how it is read, and how it becomes the core's objects."""
