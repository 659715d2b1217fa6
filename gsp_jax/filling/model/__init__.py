"""A table's model as pytrees, and inference in it. All of it can be traced."""
