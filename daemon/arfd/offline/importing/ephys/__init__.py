"""Import electrophysiology files.

Each format has a module that describes a recording as a `Session`. The other modules know no
format.

neo.rawio parses the headers, but the samples are read here. neo's readers refuse a file that was
cut short, load all its sample numbers at once, and ignore gaps in those numbers.
"""
