def warn_if_contradicted(*a): pass
