"""`Design` with its verbs, and one plan for each kind of design, which offers its methods."""
