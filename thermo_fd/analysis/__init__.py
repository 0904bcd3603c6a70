"""Questions put to the solver: runs, sensitivities, error bounds, chaos and estimates.

Each analysis yields small typed findings as it goes, so that what is done survives a failure or Ctrl-C.
`results.summaries` turns them into a result's keys and warnings.
"""
