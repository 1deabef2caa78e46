"""Quality assessment of DOA estimates: standard deviations, goodness of fit, flags and validity.

`assessment.assess_quality` is the entry point. Shapes use F frames, M channels, P sources and D angular coordinates per
source. Errors of directions are in the array model's coordinates unless a name ends in `_deg`.
"""
