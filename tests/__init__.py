"""The tests. Folders mirror the layers of the package."""
