"""The methods, a family to a file. Import them from :mod:`torch_fastrfb`."""
