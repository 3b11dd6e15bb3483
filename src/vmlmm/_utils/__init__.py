"""Small helpers and constants. They import nothing from the rest of the package."""
