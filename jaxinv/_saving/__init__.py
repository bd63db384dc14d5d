"""`save` and `load`, and the file formats of results and supply chains."""
