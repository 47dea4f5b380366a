"""NumPy's own files, whose header is the text of a Python value."""

from tokenize import TokenError

# Its documentation names only the first, but it hands that text to Python's parser.
NPY_ERRORS = (
    ValueError,
    EOFError,
    SyntaxError,
    TokenError,
    TypeError,
    OverflowError,
    RecursionError,
)
