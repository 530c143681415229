def diagnose(*a): pass
def fitted_values(*a): pass
