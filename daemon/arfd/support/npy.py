"""The errors that loading a .npy file can raise. Its header is the text of a Python value."""

from tokenize import TokenError

# NumPy documents only the first of these, but it passes the header to Python's parser.
NPY_ERRORS = (
    ValueError,
    EOFError,
    SyntaxError,
    TokenError,
    TypeError,
    OverflowError,
    RecursionError,
)
