"""`Design`, as the user sees it. It knows no kind of plan."""
