"""Export ARF files as one NWB file.

`session` and `details` gather the entries and the metadata, and `plan` decides the file's contents.
`outline` then writes the file with its large datasets empty, and `fill` fills them.
"""
