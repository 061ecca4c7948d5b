"""`tbsearch import`: manifests from the layouts of public datasets."""
