"""Times: which columns hold them, how their labels are read and written, and their grid."""
