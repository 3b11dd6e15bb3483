"""The output folder and its report."""
