"""Extract samples and labels from ARF files, for programs that cannot read ARF."""
