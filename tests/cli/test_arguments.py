from vmlmm._cli.arguments import _terms
from vmlmm.design import harmonic, intercept, levels, polynomial, spline


def test_the_command_line_reads_terms_as_they_are_printed():
    terms = [
        intercept(scale=2.5),
        harmonic(24, order=2),
        polynomial(2, constant=False),
        spline(7, degree=2),
        levels(by=["condition", "replicate"]),
    ]
    assert _terms(repr(terms)) == terms
    assert _terms("intercept + spline(5, by=condition)") == [intercept(), spline(5, by="condition")]
